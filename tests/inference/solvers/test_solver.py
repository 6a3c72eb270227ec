from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.inference.settings import Settings
from napari_gmm_restore.inference.solvers.blur.deblurrer import Deblurrer
from napari_gmm_restore.inference.solvers.direct import Denoiser
from napari_gmm_restore.inference.solvers.solver import Solver
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.measurement.operators import Blur, Decimation, Identity, Mask
from napari_gmm_restore.measurement.optics.focus import SampledPsf
from napari_gmm_restore.priors.auto import Auto
from napari_gmm_restore.priors.protocol import Capabilities, Estimate
from napari_gmm_restore.support.work import Work

SCENE = ndimage.gaussian_filter(
    np.random.default_rng(0).normal(120, 300, (1, 1, 32, 32)), (0, 0, 2, 2)
)
KNOWN, LATTICE = np.ones(SCENE.shape, bool), np.zeros(SCENE.shape, bool)
LATTICE[..., ::2, ::2] = True


def measured(known=KNOWN, operator=None):
    return Measurement(np.float32(SCENE), known, (gr.NoiseModel(2),), before_mask=operator)


def solver_for(measurement, method=None):
    settings = Settings(method or Auto("fast"))
    denoiser = Denoiser.fit(settings, [measurement], Work())
    pilots = [(measurement, denoiser.solve(measurement, Work()))]
    return Solver(denoiser, measurement.before_mask and Deblurrer.fit(settings, pilots))


def blur(sigma):
    return Blur.of(SampledPsf(gr.Psf.gaussian(sigma).kernel()[None]))


def test_the_operator_selects_the_solver():
    cases = (
        measured(),
        measured(LATTICE),
        measured(LATTICE, Decimation(2)),
        measured(KNOWN, blur(1)),
    )
    assert [type(each.operator) for each in cases] == [Identity, Mask, Decimation, Blur]
    direct, masked, decimated, sharp = (solver_for(each).solve(each, Work()) for each in cases)
    assert sharp.image.std() > 1.05 * direct.image.std()
    np.testing.assert_array_equal(masked.image, decimated.image)
    assert masked.variance[~LATTICE].mean() != pytest.approx(
        decimated.variance[~LATTICE].mean(), 0.1
    )


@pytest.mark.parametrize("operator", [SimpleNamespace(forward=lambda x: 2 * x), blur(2)])
def test_any_other_operator_is_refused(operator):
    with pytest.raises(TypeError, match="No solver was fitted for this operator"):
        solver_for(measured()).solve(measured(KNOWN, operator), Work())


def test_a_method_of_an_unknown_type_is_asked_only_what_it_offers():
    def blurring(measurement, work):
        image = ndimage.gaussian_filter(measurement.values, 3, axes=(2, 3))
        return Estimate(image, 0 * image, 0 * image)

    method = SimpleNamespace(_capabilities=Capabilities(), _prepare=lambda samples, work: blurring)
    found = solver_for(measured(), method).solve(measured(), Work())
    assert found.variance.mean() == pytest.approx(np.mean((found.image - SCENE) ** 2), rel=0.05)
    assert found.variance.mean() > 100
