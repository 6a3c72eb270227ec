import numpy as np
import pytest

from benchmarks.simulation import draw_noise
from napari_gmm_restore.measurement.noise.model import NoiseModel, is_noiseless, pooled, rescaled
from napari_gmm_restore.measurement.noise.spectrum import patch_correlation

CAMERA = NoiseModel(3, gain=2, offset=100, mean_intensity=108)


def test_the_law_is_flat_below_the_offset():
    assert CAMERA.variance([0, 100, 110]).tolist() == [9, 9, 29]
    assert CAMERA.sigma == 5


def test_fields_become_plain_hashable_values():
    model = NoiseModel(np.float32(2), correlation_x=[0.5], correlation_y=np.array([0.25]))
    assert {model} == {NoiseModel(2.0, correlation_x=(0.5,), correlation_y=(0.25,))}


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("read_noise", -1),
        ("read_noise", np.nan),
        ("read_noise", [1, 2]),
        ("gain", np.inf),
        ("offset", "100"),
        ("mean_intensity", np.nan),
        ("correlation_x", 0.5),
        ("correlation_x", [1.5]),
        ("correlation_y", [0.1] * 33),
        ("channels", [1.0]),
        ("channels", [NoiseModel(channels=[CAMERA])]),
    ],
)
def test_a_bad_field_is_named(field, value):
    with pytest.raises((TypeError, ValueError), match=field):
        NoiseModel(**{field: value})


def test_a_model_with_channels_summarises_them():
    model = pooled([NoiseModel(np.sqrt(7)), CAMERA])
    assert model.sigma == pytest.approx(4)
    assert model.variance(110) == pytest.approx(18)
    assert rescaled(model, 100, 2).channels[1].sigma == 2.5
    assert not is_noiseless(NoiseModel(channels=[NoiseModel(gain=1)]))
    with pytest.raises(ValueError, match="each channel"):
        NoiseModel(gain=1, channels=[CAMERA])


def test_words():
    assert str(NoiseModel()) == "no noise"
    assert str(NoiseModel(2)) == "white Gaussian noise of sigma 2"
    assert str(CAMERA) == "Poisson-Gaussian noise of sigma 5 (gain 2, offset 100, read noise 3)"
    assert str(NoiseModel(2, correlation_x=[0.4])).endswith("correlated by 0.40 along x")
    assert str(pooled([CAMERA, NoiseModel()])).endswith("; channel 1: no noise")


def test_patch_correlation_is_the_product_of_the_lags():
    matrix = patch_correlation(NoiseModel(1, correlation_y=[0.2], correlation_x=[0.4, 0.1]), 2, 4)
    np.testing.assert_allclose(matrix[0], [1, 0.4, 0.1, 0, 0.2, 0.08, 0.02, 0], atol=1e-12)
    impossible = patch_correlation(NoiseModel(1, correlation_x=[0.9]), 4, 8)
    assert np.linalg.eigvalsh(impossible).min() > 0


def test_drawn_noise_follows_the_model():
    model = NoiseModel(3, gain=2, correlation_y=[0.3], correlation_x=[0.5, 0.2])
    clean = np.broadcast_to(np.linspace(0, 100, 150), (3, 200, 150))
    noise = draw_noise(model, clean, np.random.default_rng(0)) / np.sqrt(model.variance(clean))
    for (dy, dx), expected in {
        (0, 0): 1,
        (1, 0): 0.3,
        (0, 2): 0.2,
        (1, 1): 0.15,
        (2, 0): 0,
    }.items():
        products = noise[:, dy:, dx:] * noise[:, : 200 - dy, : 150 - dx]
        assert products.mean() == pytest.approx(expected, abs=0.02)
