"""What lies in one part of a frame never rescales another."""

import dask.array as da
import numpy as np
import pytest

import napari_gmm_restore as gr

CAMERA = gr.NoiseModel(3, gain=2, offset=100)
METHODS = [{"quality": q} for q in ("fast", "balanced", "best")]
METHODS += [{"method": name} for name in ("linc", "gmm", "crf", "pglr")]


def square_on_a_wrong_offset(shape, row, column):
    rng = np.random.default_rng(0)
    photons = np.zeros(shape)
    photons[..., row : row + 20, column : column + 20] = 200
    frame = 99.5 + 2 * rng.poisson(photons) + rng.normal(0, 3, shape)
    return frame, np.s_[..., row + 3 : row + 17, column + 3 : column + 17]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_lone_cell_in_a_tiled_dark_field_keeps_its_brightness(lazy):
    rows, columns = np.ogrid[:300, :1200]
    distance = np.hypot(rows - 40, columns - 790)
    counts = np.random.default_rng(0).poisson(np.where(distance < 25, 50, 0.01)).astype("u2")
    image = np.asarray(gr.restore(da.from_array(counts) if lazy else counts, quality="fast").image)
    assert image[distance < 20].mean() == pytest.approx(counts[distance < 20].mean(), rel=0.01)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_dark_level_half_a_grey_level_off_leaves_a_square_alone(options):
    frame, inside = square_on_a_wrong_offset((96, 128), 10, 90)
    image = gr.restore(frame, noise=CAMERA, **options).image
    assert image[inside].mean() == pytest.approx(frame[inside].mean(), rel=0.01)
    assert image[50:, :60].mean() == pytest.approx(99.5, abs=0.2)


def test_so_it_does_in_a_volume():
    frame, inside = square_on_a_wrong_offset((6, 64, 96), 10, 60)
    image = gr.restore(frame, noise=CAMERA, axes="ZYX", quality="fast").image
    assert image[inside].mean() == pytest.approx(frame[inside].mean(), rel=0.01)
