"""Compiling ahead of need. numba compiles on one thread, so a second core takes a process."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from .aggregation import Aggregator, Rows, gather
from .cells import cell_means, weighted_sum
from .compiled import cache_folder, is_compiled
from .filtering import Filter, PatchNoise
from .geometry import PatchGrid
from .lanes import LANES, padded
from .matching import match_patches
from .precisions import group_gaussians
from .reduced import reduce_into
from .smoothing import blur
from .windows import WindowFilter, WindowIndex

_GRID = PatchGrid((1, 1, 8, 8), (1, 2, 2))
_ONE_HELPER = threading.Lock()


def warm_up(workers: int = 2) -> None:
    """Compile the kernels that denoise and fill paint by default, or load them from the cache.

    Any thread may call this, any number of times. A restoration that starts meanwhile waits for
    the kernel in hand and compiles nothing twice.
    """
    with compiling_beside(workers):
        block = blur(np.zeros(_GRID.block, np.float32), 1.0)
        groups = match_patches(block, _GRID, _GRID.corners(2), (1, 4, 4), 4)
        ones = np.ones(padded(_GRID.size), np.float32)
        noise = PatchNoise(ones, ones, ones, np.zeros((0, 0), np.float32))
        reduce_into(Aggregator(_GRID, block), groups, None, noise, Filter(), ones)
        _compile_later_steps()


def _compile_later_steps() -> None:
    """Compile what follows the group filters, in the order of need. It takes as long as they do."""
    block, ones = np.zeros(_GRID.block, np.float32), np.ones((4, _GRID.size), np.float32)
    weighted_sum(cell_means(block)[None], block[None])
    weigh, links = WindowFilter(np.ones((1, 2, 2))), WindowIndex.of(np.zeros((1, 4 * LANES), int))
    weigh(weigh.factors(np.ones((1, 4 * LANES), np.float32)), links, ones[0], ones[1])
    gather(block, Rows.of(_GRID), np.zeros(4, np.int64), ones)
    group_gaussians(ones, np.arange(4), np.array([4]), 0.0, 1.0)


@contextmanager
def compiling_beside(workers: int) -> Iterator[None]:
    """If nothing is cached yet, have another process cache the later steps during this block.

    Nothing waits for it: what it has not finished in time is compiled here.
    """
    # In a program that embeds Python, the executable is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    helps = workers > 1 and is_python and not is_compiled() and cache_folder() is not None
    if not (helps and _ONE_HELPER.acquire(blocking=False)):
        yield
        return
    helper, silent = None, subprocess.DEVNULL
    command = [sys.executable, "-P", "-c", f"import {__name__} as m; m._compile_later_steps()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))}
    with suppress(OSError):
        helper = subprocess.Popen(
            command, stdin=silent, stdout=silent, stderr=silent, env=environment
        )
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()
