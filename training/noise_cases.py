"""Frames as the noise estimate reads them. The truth is the noise of a second exposure."""

import numpy as np
from scipy import ndimage

from napari_gmm_restore.measurement.noise import local_spectra, separation
from napari_gmm_restore.measurement.noise.local_spectra import AREAS, CellSpectra

from .shards import Case
from .simulator.frames import Exposures, any_frame

SIDES = {32: 0.025, 40: 0.035, 72: 0.11, 104: 0.21, 136: 0.27, 192: 0.26, 256: 0.05, 304: 0.04}
# Cases are cut down to one of these numbers of cells, so that they can be batched.
COUNTS = (9, 16, 64, 144, 256, 529, 1296)
PROBES = (0.02, 0.5, 0.98)  # the quantiles of the pixels at which a camera's law is judged


def gaps(rng: np.random.Generator, side: int) -> np.ndarray:
    kind, chance = rng.random(), rng.random((side, side))
    if kind < 0.1:
        return chance < rng.uniform(0, 0.92)
    if kind < 0.16:  # holes, or the outlines of objects
        field = ndimage.gaussian_filter(chance - 0.5, rng.uniform(3, 10))
        return np.abs(field / field.std() - rng.uniform(0, 2)) < rng.uniform(0.1, 0.6)
    return chance < 0


def case(rng: np.random.Generator, scenes: range, sides: dict[int, float] = SIDES) -> Case | None:
    """Logarithms are stored, in half precision."""
    side = int(rng.choice(list(sides), p=list(sides.values())))
    made, repeats = any_frame(rng, side, scenes), None
    if rng.random() < 0.06:
        step = rng.normal(0, rng.choice([0, 0.3, 2]), 2)
        moved = ndimage.shift(made.truth, step, order=1, mode="nearest")
        repeats = [made.repeat + moved * rng.lognormal(0, 0.03) - made.truth]
    sample = local_spectra.take_sample(
        [made.frame], [~gaps(rng, side)], repeats, empty=[made.empty]
    )
    if sample is None or sample.cells is None or len(sample.cells.power) < COUNTS[0]:
        return None
    count = max(n for n in COUNTS if n <= len(sample.cells.power))
    chosen = rng.permutation(len(sample.cells.power))[:count]
    cells = CellSpectra(*(part[chosen] for part in sample.cells))
    places = tuple((cells.centre.T // local_spectra.STRIDE).astype(int))
    noise = local_spectra.band_power(np.float32((made.repeat - made.truth) / sample.unit))[places]
    if not noise.mean() > 1e-12:
        return None
    coarse = (noise @ AREAS + 1e-12) * noise[:, -3:].mean() / np.mean(noise @ AREAS)
    readings, knots = separation.readings_of(local_spectra.settled(cells, coarse), made.frame.shape)
    unit = np.log(noise.mean())
    parts = readings._asdict() | {
        "logs": readings.logs - unit,
        "around": readings.around - unit,
        "noise": np.log(noise / noise.mean() + 1e-9),
        **_probes(made, sample.origin + sample.unit * knots),
    }
    return {name: np.float16(part) for name, part in parts.items() if name != "power"}


def _probes(made: Exposures, knots: np.ndarray) -> Case:
    """Return the weights that draw a law through its knots and on, and the true law there.

    The darkest and brightest pixels lie beyond any cell's mean, and people measure them too.
    """
    levels = np.quantile(made.truth, PROBES)
    if made.law is None or np.ptp(knots) < np.ptp(levels) / 3:
        return {
            "probes": np.full((len(PROBES), len(knots)), 1 / len(knots)),
            "law there": 0 * levels,
        }
    order, within = knots.argsort(), levels.clip(knots.min(), knots.max())
    weights = np.transpose(
        [np.interp(within, knots[order], row[order]) for row in np.eye(len(knots))]
    )
    beyond = (levels - within) / (knots[-1] - knots[0])
    weights[:, [0, -1]] += np.outer(beyond, [-1, 1])
    return {"probes": weights, "law there": made.law(levels) / made.law(levels[1])}
