"""Is a result either right or reported, and is an ordinary one left in peace?"""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.inference import restorer

from . import common

SIDE = 192
ROWS, COLUMNS = np.indices((SIDE, SIDE))
SHARED = {"axes": "TYX", "share_frames": True}
Case = tuple[np.ndarray, np.ndarray, dict]


def situations(scene: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[str, Case]]:
    """Yield the truth, the recording and the options, for a scene in 0 to 1."""
    light = 100 * scene + 5

    def recorded(truth: np.ndarray, added: np.ndarray | float = 0, **options: object) -> Case:
        return truth, rng.poisson(truth) + rng.normal(0, 1, truth.shape) + added, options

    def film(frame: Callable[[int], np.ndarray]) -> np.ndarray:
        return np.array([frame(t)[:128, :128] / 3 for t in range(7)])

    yield "Raw colour frame", recorded(light * np.array([0.7, 1, 0.5])[ROWS % 2 + COLUMNS % 2])
    yield (
        "Colour filters of 6 x 6",
        recorded(light * np.tile(rng.uniform(0.5, 1, (6, 6)), (32, 32))),
    )
    yield "Alternate lines shifted", recorded(np.where(ROWS % 2, light, np.roll(light, 3, 1)))
    yield "Hologram", recorded(light * (1 + 0.7 * np.cos(2 * ROWS + 0.7 * COLUMNS + 6 * scene)))
    yield "Column offsets", recorded(light, rng.normal(0, 4, SIDE))
    for factor in (0.5, 2):
        typed = {"noise": 8 * factor}
        yield f"Sigma typed {factor} times", (light, rng.normal(light, 8), typed)
    for photons in (30, 300):
        sharp = photons * (scene + 0.02)
        blurred = rng.poisson(ndimage.gaussian_filter(sharp, 2))
        for factor in (1, 1.5):
            psf = {"psf": gr.Psf.gaussian(2 * factor)}
            yield f"PSF {factor} times as wide, {photons} photons", (sharp, blurred, psf)
    yield (
        "Shared, unrelated",
        recorded(film(lambda t: np.roll(np.rot90(light, t), 19 * t, 0)), **SHARED),
    )
    yield (
        "Shared, fixed pattern",
        recorded(film(lambda t: light), rng.normal(0, 2.5, (128, 128)), **SHARED),
    )
    fringes = film(lambda t: light * (1 + 0.2 * np.sin(1.3 * ROWS + COLUMNS + 2.1 * t)))
    yield "Shared, moving fringes", recorded(fringes, **SHARED)


def outcome(truth: np.ndarray, recording: np.ndarray, options: dict) -> tuple[float, bool, bool]:
    """Return the dB gained, whether that is right, and whether there is a caution."""
    result = gr.restore(recording, **options)
    gain = common.psnr(result.image, truth) - common.psnr(recording, truth)
    covered = common.calibration((result.image - truth) ** 2, result.variance)[1]
    return gain, gain > -0.1 and covered >= 80, bool(result.cautions)


def ordinary(data: Path) -> list[object]:
    """Count cautions on ordinary frames, and time the audit within their runs."""
    frames = [(raw, None) for raw, _ in common.fmd(data).values()]
    frames += [(common.read(path), None) for path in sorted(data.glob("pairs/*/noisy.tif"))]
    frames += [(common.noisy(clean, 25), 25) for clean in common.set12(data).values()]
    audit, spent = restorer.audit, []

    def timed(*arguments):
        value, seconds = common.timed(lambda: audit(*arguments))
        spent.append(seconds)
        return value

    with mock.patch.object(restorer, "audit", timed):
        start = time.perf_counter()
        told = sum(bool(gr.restore(f, noise=sigma, workers=1).cautions) for f, sigma in frames)
    return [f"{told} of {len(frames)}", f"{sum(spent) / (time.perf_counter() - start):.0%}"]


def run(data: Path) -> None:
    found: dict[str, list] = {}
    with warnings.catch_warnings(action="ignore"):
        for seed, (_, reference) in enumerate(common.fmd(data).values()):
            scene = reference[160 : 160 + SIDE, 160 : 160 + SIDE]
            scene = (scene - scene.min()) / np.ptp(scene)
            for name, case in situations(scene, np.random.default_rng(seed)):
                found.setdefault(name, []).append(outcome(*case))
    rows = []
    for name, outcomes in found.items():
        gains, right, told = map(np.array, zip(*outcomes, strict=True))
        rows.append([name, np.median(gains), right.sum(), told.sum(), (~right & ~told).sum()])
    header = ["Situation", "Median dB gained", "Right", "With a caution", "Wrong in silence"]
    common.table("Each on crops of the 12 FMD references", header, rows)
    header = ["With a caution", "The audit's share of the time"]
    common.table("FMD, the other instruments, and Set12 at sigma 25", header, [ordinary(data)])
