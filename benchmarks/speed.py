"""The jobs that users run, each timed against a peer that takes turns with it on the same cores."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy import fft

import napari_gmm_restore as gr

from . import common
from .instruction_sets import processes

Rows = Iterator[tuple[str, float]]
VOXEL, MARGIN, LUCY_STEPS = (0.3, 0.13, 0.13), 32, 50
IMPORTS = [sys.executable, "-c", "import numpy, scipy.ndimage, tifffile"]
COMMAND = str(Path(sys.executable).with_name("gmm-restore"))
SAMPLE = """
import os, napari_gmm_restore as gr
from napari_gmm_restore.plugin.sample import scratched_cells
gr.restore(*(layer[0] for layer in scratched_cells()))
os._exit(0)  # shutting down is no part of the wait
"""


def in_turns(calls: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Return each call's median time."""
    times = [[common.timed(call)[1] for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, np.median(times, axis=0), strict=True))


def frames(data: Path) -> Rows:
    strokes = np.pad(common.read(data / "masks" / "strokes-15px.png") > 0, 128)
    ways = {
        "bm3d": partial(common.bm3d, sigma=15),
        "balanced": gr.restore,
        "fast": partial(gr.restore, quality="fast"),
        "strokes": partial(gr.restore, mask=strokes),
        "strength": partial(gr.restore, strength=0.8),
        "gmm": partial(gr.restore, method="gmm"),
        "pglr": partial(gr.restore, method="pglr"),
    }
    raws = [raw for raw, _ in common.fmd(data).values()]
    each = [in_turns({n: partial(w, raw) for n, w in ways.items()}, 1) for raw in (raws[0], *raws)]
    total = {name: sum(times[name] for times in each[1:]) for name in ways}
    for quality in ("balanced", "fast"):
        yield (
            f"FMD frames, blind: `{quality}`, times `bm3d`'s speed",
            total["bm3d"] / total[quality],
        )
    yield "With 15-pixel strokes, over the time without", total["strokes"] / total["balanced"]
    yield "With `strength=0.8`, over the time at 1", total["strength"] / total["balanced"]
    for method in ("gmm", "pglr"):
        yield f"`{method}`, over `balanced`", total[method] / total["balanced"]


def plain_lucy(volume: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Take plain steps, with float32 transforms on two threads, on a volume with Z doubled."""
    slices, rows, columns = volume.shape
    data = np.pad(volume, ((0, slices), (MARGIN,) * 2, (MARGIN,) * 2), "symmetric")
    wrapped = np.zeros(data.shape, np.float32)
    places = ((np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, data.shape, strict=True))
    np.add.at(wrapped, np.ix_(*places), kernel)
    transfer, light = fft.rfftn(wrapped, workers=2), data.copy()
    back = transfer.conj()

    def filtered(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(values, workers=2) * by, data.shape, workers=2)

    for _ in range(LUCY_STEPS):
        light *= filtered(data / filtered(light, transfer), back)
    return light[:slices, MARGIN : MARGIN + rows, MARGIN : MARGIN + columns]


def deconvolution(data: Path) -> Rows:
    volume = common.read(data / "blur" / "nuclei-widefield.tif").astype(np.float32)
    psf = gr.Psf.widefield(1.45, 461, 1.512, VOXEL)
    ours = partial(gr.restore, volume, axes="ZYX", spacing=VOXEL, psf=psf)
    ours()
    busy, (_, seconds) = -time.process_time(), common.timed(ours)
    busy += time.process_time()
    stated = partial(ours, psf=gr.Psf.widefield(1.45, 461, 1.512, VOXEL, aberration=0))
    peer = partial(plain_lucy, volume, psf.kernel())
    times = in_turns({"ours": ours, "stated": stated, "peer": peer}, 3)
    yield "Deconvolving the nuclei, over 50 Richardson-Lucy steps", times["ours"] / times["peer"]
    yield "The same without fitting the aberration", times["stated"] / times["peer"]
    yield "The cores that this keeps busy", busy / seconds


def start_up(data: Path) -> Rows:
    compileall.compile_dir(Path(gr.__file__).parent, quiet=1)  # as installing does
    call = partial(subprocess.run, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        small, output = Path(folder, "small.tif"), Path(folder, "out.tif")
        tifffile.imwrite(small, next(iter(common.fmd(data).values()))[0][:64, :64].astype("u1"))
        commands = {
            "imports": IMPORTS,
            "help": [COMMAND, "--help"],
            "run": [COMMAND, "run", small, "-o", output, "--overwrite"],
        }
        times = in_turns({name: partial(call, words) for name, words in commands.items()}, 11)
        over = "over importing numpy, scipy.ndimage and tifffile"
        yield f"`gmm-restore --help`, {over}", times["help"] / times["imports"]
        yield "`gmm-restore run` on 64 x 64 pixels, over the same", times["run"] / times["imports"]
        cold = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
        sample = partial(call, [sys.executable, "-c", SAMPLE], env=cold)
        for cache in ("a cold", "a warm"):
            yield (
                f"From starting Python to the sample, with {cache} cache (s)",
                common.timed(sample)[1],
            )


def measure(data: Path) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        return {
            name: value for job in (frames, deconvolution, start_up) for name, value in job(data)
        }


def run(data: Path) -> None:
    with processes() as pools:
        columns = {name: pool.submit(measure, data).result() for name, pool in pools.items()}
    rows = ([job, *(each[job] for each in columns.values())] for job in columns[next(iter(pools))])
    common.table("Whole jobs", ["Job", *columns], rows)
