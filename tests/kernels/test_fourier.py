import numpy as np
import pytest
from scipy import signal

from napari_gmm_restore.kernels import fourier
from napari_gmm_restore.kernels.butterflies import Plan, transform
from napari_gmm_restore.kernels.lanes import LANES
from napari_gmm_restore.kernels.windows import WindowFilter, WindowIndex
from napari_gmm_restore.support.work import start_work


@pytest.mark.parametrize("lengths", [(1,), (2,), (7,), (96,), (14, 45), (4, 1, 50)])
def test_the_transform_and_its_inverse_agree_with_numpy(lengths):
    data = np.random.default_rng(0).standard_normal((*lengths, 2, LANES), np.float32)
    given, plan = data.copy(), Plan.of(lengths)
    transform(data.ravel(), 0, data.size, plan.passes, plan.twiddles, False)
    expected = np.fft.fftn(given[..., 0, :] + 1j * given[..., 1, :], axes=range(len(lengths)))
    found = data[..., 0, :] + 1j * data[..., 1, :]
    np.testing.assert_allclose(found, expected[np.ix_(*plan.frequencies)], atol=1e-4)
    transform(data.ravel(), 0, data.size, plan.passes, plan.twiddles, True)
    np.testing.assert_allclose(data / np.prod(lengths), given, atol=1e-5)


def test_a_length_without_butterflies_is_refused():
    with pytest.raises(ValueError, match="prime factor"):
        Plan.of((22,))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("sides", "world", "block", "origin"),
    [
        ((3, 5, 3), (7, 10, 9), (5, 6, 5), (1, 2, 1)),
        ((1, 5, 9), (7, 11, 70), (7, 6, 62), (0, 2, 4)),
        ((1, 7, 3), (1, 23, 33), (1, 17, 31), (0, 3, 1)),
        ((31, 41, 51), (12, 13, 17), (8, 13, 17), (2, 0, 0)),
        ((3, 3, 3), (1, 1, 1), (1, 1, 1), (0, 0, 0)),
    ],
)
def test_a_convolution_and_its_transpose_agree_with_scipy_in_any_slabs(
    monkeypatch, workers, sides, world, block, origin
):
    monkeypatch.setattr(fourier, "_SLAB", 64)
    rng = np.random.default_rng(0)
    kernel, light, pulls = (rng.standard_normal(s, np.float32) for s in (sides, world, block))
    inside = tuple(slice(at, at + n) for at, n in zip(origin, block, strict=True))
    placed = np.zeros(world)
    placed[inside] = pulls
    convolver = fourier.Convolver(kernel, world, block, origin)
    with start_work(workers) as work:
        seen, back = convolver(light, work), convolver(pulls, work, back=True)
    np.testing.assert_allclose(seen, signal.convolve(light, kernel, "same")[inside], atol=1e-4)
    np.testing.assert_allclose(back, signal.correlate(placed, kernel, "same"), atol=1e-4)


@pytest.mark.parametrize("extent", [(1, 8, 8), (1, 28, 28), (6, 10, 6), (2, 3, 2)])
def test_windows_are_filtered_as_the_equation_says(extent):
    rng, shape, axes = np.random.default_rng(0), (2, *extent, LANES), (1, 2, 3)
    taper = rng.uniform(0.2, 1, (*extent, 1))
    weights = abs(np.fft.rfftn(rng.normal(size=shape), axes=axes)).astype(np.float32)
    numbers, values = rng.integers(-40, 30, shape), rng.standard_normal(30, np.float32)

    def plain(windows):
        energy = taper**2 / np.sum(taper**2)
        tapered = taper * (windows - np.sum(energy * windows, axes, keepdims=True))
        back = taper * np.fft.irfftn(weights * np.fft.rfftn(tapered, axes=axes), extent, axes)
        back -= energy * back.sum(axes, keepdims=True)
        return np.bincount(numbers[numbers >= 0], back[numbers >= 0], 30)

    weigh, whole = WindowFilter(taper[..., 0]), rng.standard_normal(shape, np.float32)
    for given, windows in (values, values[numbers.clip(0)] * (numbers >= 0)), (whole, whole):
        out = np.zeros(30, np.float32)
        weigh(weigh.factors(weights), WindowIndex.of(numbers), given, out)
        np.testing.assert_allclose(out, plain(windows), atol=1e-5 * abs(out).max())
