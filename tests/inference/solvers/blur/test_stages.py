import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers.blur.stages import Evidence, Levels, Stage, _Shadows
from napari_gmm_restore.inference.solvers.blur.stopping import Watch
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.measurement.operators import Blur
from napari_gmm_restore.measurement.optics.focus import Spread

Y, X = np.indices((48, 48))
PSF = Blur.of(Spread(gr.Psf.gaussian(1.5).kernel()[None]))


def evidence_of(light, model):
    values = np.float32(light)[None, None]
    measurement = Measurement(values, np.ones(values.shape, bool), (model,))
    return Evidence.of(measurement, values, [Levels(0, values.mean())])[0]


@pytest.mark.parametrize(("lag", "power"), [(0.4, 1.8), (-0.4, 1)])
def test_noise_counts_by_its_coarse_power_but_never_as_less_than_white(lag, power):
    noise = evidence_of(50 + X, gr.NoiseModel(10, correlation_x=(lag,))).noise
    np.testing.assert_allclose(noise, 100 * power, rtol=0.04)


def test_beside_a_bright_point_the_light_is_held_at_that_of_its_surroundings():
    point = np.exp(-((Y - 24) ** 2 + (X - 24) ** 2) / (2 * 1.5**2))
    shadows = _Shadows(PSF, evidence_of(40 + 1e4 * point, gr.NoiseModel(2)))
    (floor,) = shadows.floor(np.float32(30 + 1e5 * point**4)[None])
    assert floor[24, 29] == pytest.approx(30, rel=0.08)
    assert not floor[:8].any()


def test_the_watch_measures_what_the_stages_leave_unexplained():
    evidence = evidence_of(50 + 10 * np.sin(X / 3), gr.NoiseModel(2))
    watch = Watch(PSF, evidence)
    list(watch.over([Stage(4, evidence.denoised, evidence.denoised - 6)]))
    np.testing.assert_allclose(watch.signs[-2:], np.log(36 / evidence.noise.mean()), atol=1e-3)
