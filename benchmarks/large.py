"""An OME-Zarr of a gigabyte through the command: killed halfway, resumed, memory watched.

For another size: ``python -m benchmarks.large DATA --gigabytes 0.1``.
"""

import argparse
import math
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr

from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.zarr_writing import write_metadata

from . import common

SIDE = 2048
SIGMA = 25


def run(data: Path, gigabytes: float = 1.0) -> None:
    frames = [reference for _, reference in common.fmd(data).values()]
    count = math.ceil(gigabytes * 2**30 / (4 * SIDE**2))

    def clean(index: int) -> np.ndarray:
        frame = frames[index % len(frames)]
        return np.tile(frame, [math.ceil(SIDE / side) for side in frame.shape])[:SIDE, :SIDE]

    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.ome.zarr"), Path(folder, "out.ome.zarr")
        stack = zarr.create_array(
            source / "0",
            shape=(count, SIDE, SIDE),
            chunks=(1, 512, 512),
            dtype=np.float32,
            dimension_names=("t", "y", "x"),
        )
        rng = np.random.default_rng(0)
        for index in range(count):
            stack[index] = clean(index) + rng.normal(0, SIGMA, (SIDE, SIDE))
        write_metadata(source, [ImageFile(stack, "TYX")], None)

        command = [sys.executable, "-m", "napari_gmm_restore.cli", "run", source, "-o", target]
        command += ["--quality", "fast", "--variance", "--clusters"]
        unfinished = Path(f"{target}.partial", "image", "0")
        first = _watch(command, kill_when=lambda: _share_written(unfinished) >= 0.5)
        assert not target.exists(), "the killed job left an output that looks complete"
        before = _chunk_dates(unfinished)
        second = _watch(command, kill_when=lambda: False)
        after = _chunk_dates(target / "0")

        restored = read_image(target).data
        scores = [common.psnr(restored[index], clean(index)) for index in range(count)]

    kept = sum(after[name] == date for name, date in before.items())
    seconds = first[0] + second[0]
    common.table(
        "Data on disk: `gmm-restore run --quality fast --variance --clusters`, killed and resumed",
        ["Measure", "Value"],
        [
            [f"Input, {count} x {SIDE} x {SIDE} float32 (GB)", stack.nbytes / 1e9],
            ["Peak memory (GB)", max(first[1], second[1]) / 1e9],
            ["Tiles written when killed", f"{len(before)} of {len(after)}"],
            ["Of those, written again", len(before) - kept],
            ["Time of both runs (s)", seconds],
            ["Megapixels a second", stack.size / 1e6 / seconds],
            ["PSNR of the input (dB)", 20 * math.log10(255 / SIGMA)],
            ["PSNR of the worst restored plane (dB)", min(scores)],
        ],
    )


def _watch(command: list[str | Path], kill_when: Callable[[], bool]) -> tuple[float, int]:
    """Run a command, and return its seconds and its peak resident bytes."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, psutil.Error):
                peak = max(peak, _peak_memory(process))
            if kill_when():
                process.kill()
                break
            time.sleep(0.25)
        else:
            assert process.returncode == 0, "the command failed"
    return time.perf_counter() - start, peak


def _peak_memory(process: psutil.Process) -> int:
    """Linux keeps the true peak; elsewhere, the memory is sampled."""
    if sys.platform != "linux":
        return process.memory_info().rss
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return int(peak[1]) * 1024 if peak else 0


def _chunk_dates(array: Path) -> dict[Path, int]:
    chunks = (path for path in array.glob("c/*/*/*") if path.name.isdigit())
    return {path.relative_to(array): path.stat().st_mtime_ns for path in chunks}


def _share_written(array: Path) -> float:
    if not (array / "c").is_dir():
        return 0.0
    return len(_chunk_dates(array)) / zarr.open_array(array, mode="r").nchunks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--gigabytes", type=float, default=1.0)
    run(**vars(parser.parse_args()))
