"""Sets of boxes, against the flags that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_gmm_restore.support import boxes as b


def painted(boxes, shape):
    """Count how often each place is covered."""
    counts = np.zeros(shape, int)
    for place in np.ndindex(shape):
        counts[place] = ((boxes[..., 0] <= place) & (place < boxes[..., 1])).all(axis=1).sum()
    return counts


@pytest.mark.parametrize("seed", range(20))
def test_boxes_follow_their_flags(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(2, 7, random.integers(2, 5)).tolist())
    block = tuple(random.integers(1, 4, len(shape)).tolist())
    coarse = random.random(-(-np.array(shape) // block)) < random.random() * 1.2
    flags = np.kron(coarse, np.ones(block, bool))[tuple(map(slice, shape))]
    boxes = b.boxes_of_blocks(coarse, block, shape)
    assert_array_equal(painted(boxes, shape), flags)
    assert_array_equal(b.covered(boxes, shape), flags)
    assert_array_equal(painted(b.boxes_outside(np.tile(boxes, (2, 1, 1)), shape), shape), ~flags)
    region = (slice(1, shape[0]), slice(None))
    assert_array_equal(painted(b.boxes_within(boxes, region), flags[region].shape), flags[region])
    assert_array_equal(painted(b.boxes_at(boxes, {1: 1}), flags[:, 1].shape), flags[:, 1])
    stacked = b.boxes_stacked([boxes, boxes, boxes[:0], boxes])
    assert_array_equal(painted(stacked, (4, *shape)), [flags, flags, 0 * flags, flags])
