"""Data, scoring and printing shared by the suites."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import imageio.v3 as iio
import numpy as np

Value = TypeVar("Value")


def read(path: Path) -> np.ndarray:
    return np.asarray(iio.imread(path), dtype=float)


def set12(data: Path, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
    names = names or sorted(path.stem for path in (data / "set12").glob("*.png"))
    return {name: read(data / "set12" / f"{name}.png") for name in names}


def fmd(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each real frame with its 50-frame average."""
    frames = sorted((data / "fmd" / "raw").glob("*.png"))
    return {p.stem: (read(p), read(data / "fmd" / "reference" / p.name)) for p in frames}


def hole_set(data: Path) -> dict[str, np.ndarray]:
    images = set12(data, ["cameraman", "house", "barbara"])
    images["barbara"] = images["barbara"][256:, 256:]
    for name in ("Confocal_MICE", "Confocal_BPAE_G"):
        images[name] = read(data / "fmd" / "reference" / f"{name}.png")[128:384, 128:384]
    return images


def noisy(clean: np.ndarray, sigma: float) -> np.ndarray:
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)


def missing(shape: tuple[int, ...], share_kept: float) -> np.ndarray:
    return np.random.default_rng(1).random(shape) >= share_kept


def psnr(result: np.ndarray, clean: np.ndarray, where: np.ndarray | None = None) -> float:
    errors = (np.asarray(result, dtype=float) - clean) ** 2
    return float(10 * np.log10(255**2 / np.mean(errors if where is None else errors[where])))


def calibration(errors: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Return the squared error over the variance, and the 95 % interval's coverage."""
    return errors.mean() / variance.mean(), 100 * np.mean(errors <= 1.96**2 * variance)


def timed(function: Callable[[], Value]) -> tuple[Value, float]:
    start = time.perf_counter()
    value = function()
    return value, time.perf_counter() - start


def bm3d(image: np.ndarray, sigma: float) -> np.ndarray:
    import bm3d as peer  # licensed for non-commercial use: a peer only, never a dependency

    return peer.bm3d(image, sigma)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table; floats get two decimals."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{c:.2f}" if isinstance(c, float | np.floating) else str(c) for c in row)
        print(f"| {' | '.join(cells)} |", flush=True)
