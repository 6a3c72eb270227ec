"""Compiling ahead of the first restoration."""

import numpy as np

from .aggregation import Aggregator, Rows, gather
from .cells import cell_means, weighted_sum
from .filtering import Filter, PatchNoise
from .geometry import PatchGrid
from .lanes import LANES, padded
from .matching import match_patches
from .precisions import group_gaussians
from .reduced import reduce_into
from .smoothing import blur
from .windows import Links, WindowFilter


def warm_up() -> None:
    """Compile the kernels that denoise and fill paint by default, or load them from the cache.

    Any thread may call this, any number of times. A restoration that starts meanwhile waits for
    the kernel in hand and compiles nothing twice.
    """
    grid = PatchGrid((1, 1, 8, 8), (1, 2, 2))
    block = blur(np.zeros(grid.block, np.float32), 1.0)
    weighted_sum(cell_means(block)[None], block[None])
    groups = match_patches(block, grid, grid.corners(2), (1, 4, 4), 4)
    ones = np.ones(padded(grid.size), np.float32)
    noise = PatchNoise(ones, ones, ones, np.zeros((0, 0), np.float32))
    reduce_into(Aggregator(grid, block), groups, None, noise, Filter(), ones)
    gather(block, Rows.of(grid), groups[0], patches := np.zeros((4, grid.size), np.float32))
    group_gaussians(patches, np.arange(4), np.array([4]), 0.0, 1.0)
    weigh, links = WindowFilter(np.ones((1, 2, 2))), Links.of(np.zeros((1, 4 * LANES), int))
    weigh(weigh.factors(np.ones((1, 4 * LANES), np.float32)), links, ones, ones.copy())
