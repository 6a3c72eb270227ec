"""Cells of restored simulations, as the default's blend sees them, with their true errors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers.blend import RiskTerms, noise_shares, split
from napari_gmm_restore.inference.solvers.direct import prepare, with_local_brightness
from napari_gmm_restore.kernels.cells import CELL, whole_cells
from napari_gmm_restore.kernels.smoothing import blur
from napari_gmm_restore.learned.network import joined
from napari_gmm_restore.measurement.noise.model import field_at
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.measurement.reader import Block
from napari_gmm_restore.measurement.scale import Scale
from napari_gmm_restore.priors.auto import QUALITIES, Auto
from napari_gmm_restore.priors.protocol import Estimate
from napari_gmm_restore.support.work import Work

from .shards import Case
from .simulator.frames import exposures, interleaved, photon_counts
from .simulator.scenes import Capture, capture, random_field, spread

CELLS_OF_A_CASE = 240
# The presets seldom invent a pattern, and a network that has seen none would let it pass. So this
# share of the estimates is given one.
INVENTING = 0.12
SIDES = {64: 0.08, 96: 0.25, 128: 0.35, 192: 0.19, 256: 0.1, 384: 0.03}
# The eye finds fine patterns and believes them. So they are marked where the truth has under this
# share of the noise's energy in them, and spots where they have this many times that energy.
NO_DETAIL, SPOT = 3e-4, 4


def by_cell(maps: np.ndarray) -> np.ndarray:
    """Rearrange (maps, ..., Y, X) as (cells, maps, pixels)."""
    cut = maps.reshape(len(maps), -1, CELL, maps.shape[-1] // CELL, CELL)
    return cut.transpose(1, 3, 0, 2, 4).reshape(-1, len(maps), CELL**2)


class Trial(NamedTuple):
    measurement: Measurement
    estimate: Estimate
    clean: np.ndarray
    effort: int


def trial(rng: np.random.Generator, scenes: range, sides: dict[int, float]) -> Trial:
    """Captures hold volumes, colour and typed models. Processed frames are all restored blind."""
    effort, kind = int(rng.choice(3, p=(0.36, 0.58, 0.06))), rng.random()
    side = int(rng.choice(list(sides), p=list(sides.values())))
    side = min(side, 96) if effort == 2 else side
    invents = rng.random() < INVENTING
    if kind < 0.38:
        make = partial(exposures, mottle=spread(rng, 0.002, 0.04))
        make = interleaved if kind < 0.07 else photon_counts if kind < 0.115 else make
        truth, frame, *_ = make(rng, max(side, 96), scenes)
        clean, noisy, model, z_step = Capture(truth[None, None], frame[None, None], None, 1.0)
    else:
        clean, noisy, model, z_step = capture(rng, side, plain=invents and rng.random() < 0.7)
    known = rng.random(noisy.shape) >= (rng.uniform(0, 0.6) if rng.random() < 0.1 else 0)
    if model is None:
        model = gr.estimate_noise(noisy, ~known, axes="CZYX")
    block = Block(noisy * known, known, noisy[:0], False)
    models, plane = model.channels or (model,) * len(noisy), noisy.shape[2:]
    scale = Scale.fit([block], models, z_step, 0)
    fields = np.array([[field_at(m, plane, *map(range, plane))] * noisy.shape[1] for m in models])
    measurement = scale.describe(block, factors=fields if any(m.field for m in models) else None)
    estimate = prepare(Auto(QUALITIES[effort]), [measurement], Work())(measurement, Work())
    if invents:
        size = spread(rng, 0.01, 0.15) * np.sqrt(measurement.noise_variance(estimate.image))
        estimate = replace(estimate, image=np.float32(estimate.image + size * pattern(rng, plane)))
    return Trial(measurement, estimate, scale.scale(clean), effort)


def pattern(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return a wave or a chequerboard of about unit size, everywhere or in patches."""
    places, step = np.indices(shape), 2 * np.pi / spread(rng, 2.2, 12)
    turn = rng.choice([0, np.pi / 4, rng.uniform(0, np.pi)])
    along, across = np.tensordot(
        [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]], places, 1
    )
    waves = np.sin(step * along + 1) * (
        np.sin(step * across + 1) * 2 if rng.random() < 0.5 else 1.4
    )
    return waves * (1 + np.tanh(3 * random_field(rng, shape, 3) + rng.uniform(0, 6))) / 2


def is_fair(each: Trial) -> bool:
    """Leave out noise models so wrong that the network would learn to trust none."""
    measurement = each.measurement
    actual = np.mean((measurement.values - each.clean)[measurement.known] ** 2)
    return bool(0.5 < measurement.noise_variance(each.clean).mean() / actual < 1.5)


def case(rng: np.random.Generator, scenes: range, sides: dict[int, float] = SIDES) -> Case | None:
    """Draw cells, in units of the error that the prior alone makes on their image."""
    if not is_fair(each := trial(rng, scenes, sides)):
        return None
    terms = RiskTerms.of(each.measurement, each.estimate, each.effort, Work())
    # The brightness is handed back after the blend, and leaves its noise in the result.
    error = with_local_brightness(each.estimate.image, each.measurement) - each.clean
    error = whole_cells(error)[None]
    unit = np.sqrt(np.mean(error**2))

    # Cells with more error are drawn more often, and weigh less for it.
    squares = np.square(by_cell(error)).mean(axis=(1, 2), dtype=float) / unit**2
    chances = np.sqrt(0.5 + squares)
    chosen = rng.choice(len(chances), CELLS_OF_A_CASE, p=chances / chances.sum())
    freedom = terms.freedom.reshape(len(terms.freedom), -1).T[chosen, :, None]
    rings, noise = split(whole_cells(each.clean)), terms.patterns[0]
    shares = np.array([noise_shares(model)[3:5].sum() for model in each.measurement.noise])
    detail = blur(rings[:2].sum(axis=0) ** 2 / noise, 3)
    odds = (rings[3:5].sum(axis=0) ** 2 / (SPOT * shares[:, None, None, None] * noise)) ** 2
    detail, spot = by_cell(np.array([detail, odds / (1 + odds)]))[chosen].mean(axis=2).T
    parts = {
        "local": joined(terms.local)[chosen],
        "overall": np.tile(joined(terms.overall), (CELLS_OF_A_CASE, 1)),
        "candidates": by_cell(terms.candidates)[chosen] * freedom / unit,
        "patterns": by_cell(terms.patterns)[chosen] / unit**2,
        "error": by_cell(error)[chosen, 0] / unit,
        "fine": by_cell(terms.candidates[:2])[chosen].sum(axis=1) / unit,
        "importance": chances.mean() / chances[chosen],
        "is plain": 1 / (1 + (detail / NO_DETAIL) ** 2),
        "is a spot": spot,
        "is best": np.full(CELLS_OF_A_CASE, each.effort == 2),
    }
    return {name: np.float32(part) for name, part in parts.items()}
