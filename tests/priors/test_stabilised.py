import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.priors.stabilised import stabilise, unstabilise


@pytest.mark.parametrize("read_noise", [0, 0.6, 4, 20])
@pytest.mark.parametrize("rate", [8, 500])
def test_stabilising_gives_unit_variance_and_an_unbiased_mean(read_noise, rate):
    rng = np.random.default_rng(0)
    values = 100 + 2 * rng.poisson(rate, 200_000) + rng.normal(0, read_noise, 200_000)
    model = gr.NoiseModel(read_noise, gain=2, offset=100)
    stable = stabilise(values, model)
    (mean,), (slope,) = unstabilise(stable.mean(keepdims=True), model)
    assert mean - 100 == pytest.approx(values.mean() - 100, rel=0.02)
    assert stable.var() == pytest.approx(1, abs=0.05)
    assert slope**2 == pytest.approx(values.var(), rel=0.06)


@pytest.mark.parametrize("method", [gr.Gmm(5, 2, 3), gr.PgLr(iterations=1)], ids=["gmm", "pglr"])
@pytest.mark.parametrize("read_noise", [0, 4])
@pytest.mark.parametrize("rate", [0.05, 1])
def test_a_dim_half_of_an_image_keeps_its_light(method, read_noise, rate):
    rng, clean = np.random.default_rng(0), np.repeat([rate, 3 * rate], 64) * np.ones((64, 1))
    values = 100 + 2 * rng.poisson(clean) + rng.normal(0, read_noise, clean.shape)
    image = gr.restore(values, method=method, noise=gr.NoiseModel(read_noise, gain=2, offset=100))
    by_chance = values.std() / 64
    recorded, restored = (each[:, :48].mean() - 100 for each in (values, image.image))
    assert restored == pytest.approx(recorded, rel=0.02, abs=by_chance)


@pytest.mark.parametrize("sigma", [0, 4])
def test_without_gain_stabilising_only_scales(sigma):
    values = np.linspace(-50, 50, 11, dtype=np.float32)
    stable = stabilise(values, gr.NoiseModel(sigma))
    np.testing.assert_allclose(stable, values / (sigma or 1))
    back, _ = unstabilise(stable, gr.NoiseModel(sigma))
    assert back.dtype == np.float32
    np.testing.assert_allclose(back, values)
