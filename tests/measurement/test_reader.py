import dask.array as da
import numpy as np
import pytest

from napari_gmm_restore.measurement.reader import Reader, sheet_tile
from napari_gmm_restore.support.axes import Layout


@pytest.mark.parametrize("seed", range(4))
def test_windows_of_a_dask_array_are_those_read_one_by_one(seed):
    rng, fetched = np.random.default_rng(seed), []
    image, layout = rng.random((9, 40, 50, 3)), Layout((9, 40, 50, 3), "TYXS")
    chunks = da.from_array(image, (3, 20, 50, 3))
    counted = chunks.map_blocks(lambda x: fetched.append(1) or x, meta=chunks._meta)
    corners = rng.integers(0, (9, 30 if seed % 2 else 2, 40), (12, 3)).tolist()
    tiles = [sheet_tile(((t,), 0), np.s_[y : y + 10, x : x + 10]) for t, y, x in corners]
    blocks = Reader(layout, counted, None).read_all(tiles)
    for block, (t, y, x) in zip(blocks, corners, strict=True):
        expected = np.moveaxis(image[t, y : y + 10, x : x + 10], -1, 0)[:, None]
        np.testing.assert_array_equal(block.values, expected)
    assert len(fetched) <= chunks.npartitions
