"""Threads, image size, memory and start-up."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import napari_gmm_restore as gr

from . import common

FIRST_CALL = """
import os, numpy as np, napari_gmm_restore as gr
gr.restore(np.random.default_rng(0).normal(50, 5, (64, 64)))
os._exit(0)  # shutting down is no part of the wait
"""


def _frame(clean: np.ndarray, side: int) -> np.ndarray:
    tiled = np.pad(clean, (0, side - len(clean)), mode="symmetric")
    return common.noisy(tiled, 25).astype(np.float32)


def _fastest(calls: list, repeats: int) -> np.ndarray:
    return np.min([[common.timed(call)[1] for call in calls] for _ in range(repeats)], axis=0)


def _working_memory(call) -> float:
    """Peak megabytes beyond the outputs. Kernels allocate nothing that numpy does not see."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.image.nbytes - result.variance.nbytes - result.labels.nbytes) / 1e6


def _start_up() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        call = partial(
            subprocess.run, [sys.executable, "-c", FIRST_CALL], env=environment, check=True
        )
        return common.timed(call)[1], float(_fastest([call], 3)[0])


def run(data: Path) -> None:
    clean = common.set12(data, ["boat"])["boat"]
    small, large = _frame(clean, 1024), _frame(clean, 3240)
    restore = partial(gr.restore, noise=25)
    one, two = _fastest([partial(restore, small, workers=n) for n in (1, 2)], 4)
    (big,) = _fastest([partial(restore, large, workers=2)], 2)
    growth = 100 * (big / large.size / (two / small.size) - 1)
    mask = np.zeros(large.shape, bool)
    mask[1000:1005, 1000:1200] = True
    (painted,) = _fastest([partial(restore, large, mask, keep_known=True)], 2)
    memory = _working_memory(partial(restore, large, workers=2))
    cold, warm = _start_up()
    common.table(
        "Scaling of balanced",
        ["Measure", "Ours", "Target"],
        [
            ["Speed of two workers over one, 1024 x 1024", one / two, "at least 1.8"],
            ["Growth of time per pixel up to 3240 x 3240, %", f"{growth:.0f}", "at most 15"],
            ["Working memory at 3240 x 3240, MB", f"{memory:.0f}", "under 500"],
            ["One stroke with keep_known, over restoring that whole frame", painted / big, ""],
            ["First process after installing, to its first result, s", cold, "at most 20"],
            ["A later process, to its first result, s", warm, "at most 2"],
        ],
    )
