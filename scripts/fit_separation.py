"""Fit the networks that tell noise from specimen: python -m scripts.fit_separation

It needs jax and optax, 16 GB and two hours. It scores the fit on scenes that it was not
fitted on. The truth of a case is the noise of a second exposure.
"""

from collections import defaultdict, deque
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from napari_gmm_restore.measurement.noise import local_spectra, separation
from napari_gmm_restore.measurement.noise.local_spectra import AREAS, SIZES, take_sample
from napari_gmm_restore.measurement.noise.separation import BandPowers, NoiseFit

from .networks import summary
from .processed_captures import HELD_OUT_SCENES, SCENES, exposures, photon_counts
from .simulated_captures import spread

# The seeds at which each kind of case ends. Later stages add raw frames, which call for the most
# precision, specimens with no calm place, and low counts.
MIXED, RAW, MOTTLED, DIM = 40_000, 64_000, 80_000, 86_000
HELD_OUT = 1500
SIDES, SIDE_CHANCES = (40, 72, 104, 136, 192, 256, 336), (0.06, 0.12, 0.22, 0.27, 0.23, 0.08, 0.02)
# Cases are cut down to one of these numbers of cells, so that they can be batched.
COUNTS = (6, 16, 64, 144, 256, 529, 961, 1681)
CELL_UNITS, IMAGE_UNITS = 64, 128
CELLS_AN_UPDATE, DECAY = 3000, 0.05
# Noise up to this multiple of the model's is still removed. The rest should be owned up to in
# this share of the cases that look alike.
TOLERATED, OWNED = 1.4, 0.85
BANDS = len(AREAS)
_RADIUS = np.hypot(*np.meshgrid(*[np.fft.fftfreq(local_spectra.GRID)] * 2))
COARSE = local_spectra.responses() @ _RADIUS.ravel() < 0.12  # in cycles a pixel
Caution = tuple[float | np.ndarray, float]  # for the bands of the spectrum, and for the law


class Stage(NamedTuple):
    """``caution`` is how much more it costs to overrate the noise, and less to underrate it."""

    cases: int
    updates: int
    rate: float
    caution: Caution


STAGES = (
    Stage(MIXED, 60_000, 2e-3, (0.1, 0)),
    Stage(MOTTLED, 45_000, 1e-3, (0.33, 0)),
    Stage(DIM, 10_000, 5e-4, (np.where(COARSE, 0.6, 0), 0.15)),
)


class Case(NamedTuple):
    """Logarithms are stored, in half precision, and the matrices of hats as they are needed."""

    cells: BandPowers
    noise: np.ndarray


def gaps(rng: np.random.Generator, side: int) -> np.ndarray:
    kind, chance = rng.random(), rng.random((side, side))
    if kind < 0.1:
        return chance < rng.uniform(0, 0.92)
    if kind < 0.16:  # holes, or the outlines of objects
        field = ndimage.gaussian_filter(chance - 0.5, rng.uniform(3, 10))
        return np.abs(field / field.std() - rng.uniform(0, 2)) < rng.uniform(0.1, 0.6)
    return chance < 0


def case(seed: int, numbers: range) -> Case | None:
    rng = np.random.default_rng([11, seed])
    side = int(rng.choice(SIDES, p=SIDE_CHANCES))
    if MOTTLED <= seed < DIM:
        made = photon_counts(rng, side, numbers)
    elif RAW <= seed < MOTTLED:
        made = exposures(rng, side, numbers, rng.random() < 0.5, spread(rng, 0.005, 0.08))
    else:
        made = exposures(rng, side, numbers, raw=MIXED <= seed < RAW)
    truth, frame, repeat, empty = made
    repeats = None
    if rng.random() < 0.06:
        moved = ndimage.shift(
            truth, rng.normal(0, rng.choice([0, 0.3, 2]), 2), order=1, mode="nearest"
        )
        repeats = [repeat + moved * rng.lognormal(0, 0.03) - truth]
    sample = take_sample([frame], [~gaps(rng, side)], repeats, empty=[empty])
    if sample is None or sample.cells is None:
        return None
    count = max(n for n in COUNTS if n <= len(sample.cells.power))
    chosen = rng.permutation(len(sample.cells.power))[:count]
    cells = local_spectra.CellSpectra(*(part[chosen] for part in sample.cells))
    places = tuple((cells.centre.T // local_spectra.STRIDE).astype(int))
    noise = local_spectra.band_power(np.float32((repeat - truth) / sample.unit))[places]
    if not noise.mean() > 1e-12:
        return None
    readings = separation.readings_of(cells, frame.shape)[0]
    unit = np.log(noise.mean())
    readings = readings._replace(logs=readings.logs - unit, around=readings.around - unit)
    noise = np.log(noise / noise.mean() + 1e-9)
    return jax.tree.map(np.float16, Case(readings._replace(power=np.zeros(0)), noise))


def stacked(cases) -> dict[int, Case]:
    groups = defaultdict(list)
    for each in filter(None, cases):
        groups[len(each.noise)].append(each)
    return {n: jax.tree.map(lambda *parts: np.stack(parts), *groups.pop(n)) for n in sorted(groups)}


def unpacked(stored: Case) -> Case:
    cells, noise = jax.tree.map(jnp.float32, stored)
    return Case(cells._replace(power=jnp.exp(cells.logs)), jnp.exp(noise))


def misses(each: Case, fit: NoiseFit) -> dict[str, jax.Array]:
    """Return log ratios of the true noise to the model's, and how much of it would stay."""
    level, spectrum = separation.levels(each.cells, fit), jnp.exp(fit.spectrum)
    weights = jax.lax.stop_gradient(level / (level + 0.1 * level.mean()))
    true = (weights / level) @ each.noise / weights.sum()
    floor = jax.lax.stop_gradient(2e-3 * true @ AREAS)
    bands = jax.lax.stop_gradient(SIZES / (true + 0.2 * true @ AREAS))
    own, dark = each.noise @ bands / (true @ bands), 0.02 * jax.lax.stop_gradient(level.mean())
    groups = jnp.concat([each.cells.law, each.cells.field], axis=1)
    scale = jax.lax.stop_gradient(1 / (level + dark))
    found, said = ((part + dark) * scale @ groups + 0.5 for part in (own, level))
    overall = jnp.log((true @ bands) / (spectrum @ bands))
    ratio = ((own + dark) / (level + dark)).clip(1e-2, 30)
    return {
        "bands": jnp.log((true + floor) / (spectrum + floor)),
        "total": jnp.log((true @ AREAS) / (spectrum @ AREAS)),
        "law": jnp.log(found / said)[: separation.KNOTS] + overall,
        "field": jnp.log(found / said)[separation.KNOTS :],
        "cells": jnp.mean(ratio - 1 - jnp.log(ratio)),
        "left": jnp.maximum(true - TOLERATED * spectrum, 0) @ AREAS / (spectrum @ AREAS),
    }


def _size(miss: jax.Array) -> jax.Array:
    """Like the absolute value, which gives medians, but a hopeless case counts for less."""
    return jnp.log1p(jnp.sqrt(miss**2 + 0.02**2) / 1.5) * 1.5


# Coarse bands are few, but what is wrong there shows in the image.
_IMPORTANCE = np.sqrt(SIZES + 1) / np.sqrt(SIZES + 1).sum()


def cost(each: Case, fit: NoiseFit, caution: Caution) -> jax.Array:
    miss = misses(each, fit)
    # Too strong a model wipes out detail in silence, which is worse than too weak a one.
    parts = zip((miss["bands"], miss["law"]), caution, strict=True)
    bands, law = (_size(part) * (1 - more * jnp.sign(part)) for part, more in parts)
    short = jax.lax.stop_gradient(jnp.log1p(miss["left"]) ** 0.5) - fit.unresolved
    return (
        bands @ _IMPORTANCE
        + 0.4 * _size(miss["total"])
        + law.mean()
        + 0.4 * _size(miss["field"]).mean()
        + 0.5 * miss["cells"]
        + 0.5 * jnp.maximum(OWNED * short, (OWNED - 1) * short)
    )


def loss(weights, stored: Case, caution: Caution) -> jax.Array:
    """Each round answers for itself, and for what it tells the next through its memory."""
    each, total = unpacked(stored), 0
    fit = separation.first_fit(each.cells, weights)
    for number, share in enumerate((0.25, 0.4, 1)):
        fit = jax.lax.stop_gradient(fit)._replace(memory=fit.memory)
        fit = separation.improved(each.cells, weights, fit, number)
        total += share * cost(each, fit, caution)
    return total


def first_weights(rng: np.random.Generator) -> dict[str, np.ndarray]:
    seen = 3 * BANDS + IMAGE_UNITS + 2 * CELL_UNITS + 2 * separation.KNOTS + 7
    layers = {
        "cell in": (2 * BANDS + 7, CELL_UNITS, 1),
        "cell middle": (CELL_UNITS, CELL_UNITS, 0.5),
        "cell out": (CELL_UNITS, BANDS + 2, 0.1),
        "image in": (seen, IMAGE_UNITS, 0.7),
        "image middle": (IMAGE_UNITS, IMAGE_UNITS, 0.5),
        "image out": (IMAGE_UNITS, 4 * BANDS + 5, 0.03),
        "context": (IMAGE_UNITS - 1, CELL_UNITS, 0.2),
        "round": (separation.ROUNDS - 1, CELL_UNITS, 0.1),
        "image round": (separation.ROUNDS - 1, IMAGE_UNITS, 0.1),
    }
    return {
        name: np.float32(rng.normal(0, size * before**-0.5, (before + 1, after)))
        for name, (before, after, size) in layers.items()
    }


def _mirrorings() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the order of the bands and of the field's knots, for each symmetry of a square."""
    passed = local_spectra.responses().reshape(BANDS, local_spectra.GRID, -1)
    knots = np.arange(separation.FIELD_SIDE**2).reshape(separation.FIELD_SIDE, -1)
    orders = []
    for turned, flipped in np.ndindex(2, 2):
        moved = np.roll(passed[:, ::-1], 1, 1) if flipped else passed
        moved = moved.swapaxes(1, 2) if turned else moved
        bands = np.abs(moved[:, None] - passed).sum(axis=(2, 3)).argmin(axis=1)
        own = knots[::-1] if flipped else knots
        orders.append((bands, (own.T if turned else own).ravel()))
    return orders


def fit(groups: dict[int, Case], weights, stage: Stage, rng: np.random.Generator):
    """Yield the weights after each update."""
    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1),
        optax.adamw(1, b2=0.99, weight_decay=DECAY),
    )

    @jax.jit
    def update(weights, state, batch, rate):
        losses = jax.vmap(loss, (None, 0, None))
        gradients = jax.grad(lambda w: losses(w, batch, stage.caution).mean())(weights)
        steps, state = optimiser.update(gradients, state, weights)
        return jax.tree.map(lambda weight, step: weight + rate * step, weights, steps), state

    sizes = {n: int(np.clip(CELLS_AN_UPDATE / n, 5, 24)) for n in groups}
    chances = np.array([len(groups[n].noise) / sizes[n] for n in groups])
    state, mirrorings = optimiser.init(weights), _mirrorings()
    counts = rng.choice(list(groups), stage.updates, p=chances / chances.sum())
    for step, count in enumerate(counts):
        picks = rng.integers(len(groups[count].noise), size=sizes[count])
        cells, noise = jax.tree.map(lambda part, picks=picks: part[picks], groups[count])
        bands, knots = mirrorings[rng.integers(len(mirrorings))]
        logs, around, noise = (part.take(bands, -1) for part in (cells.logs, cells.around, noise))
        cells = cells._replace(logs=logs, around=around, field=cells.field.take(knots, -1))
        now = stage.rate * min((step + 1) / 300, 1, 2 - 2 * step / stage.updates)
        weights, state = update(weights, state, Case(cells, noise), np.float32(now))
        yield weights


@jax.jit
def _scores(weights, stored: Case):
    each = unpacked(stored)
    last = separation.separate(each.cells, weights)
    miss = misses(each, last)
    owned = jnp.log1p(miss["left"]) ** 0.5 <= last.unresolved + 0.15
    return jnp.abs(miss["bands"]) @ _IMPORTANCE, jnp.abs(miss["law"]).mean(), owned


def report(weights, groups: dict[int, Case]) -> None:
    parts = [
        jax.vmap(_scores, (None, 0))(weights, group)
        for n, group in groups.items()
        if n in (256, 529)
    ]
    bands, law, owned = map(np.concatenate, zip(*parts, strict=True))
    print(f"Held out, log error of a band: {summary(bands)}")
    print(f"Held out, log error of the law: {summary(law)}")
    print(f"Held out, noise left in is owned up to: {owned.mean():.0%}", flush=True)


def main() -> None:
    weights = first_weights(np.random.default_rng(0))
    for stage in STAGES:
        groups = stacked(case(seed, range(HELD_OUT_SCENES, SCENES)) for seed in range(stage.cases))
        (weights,) = deque(fit(groups, weights, stage, np.random.default_rng(0)), maxlen=1)
    np.savez(separation.WEIGHTS_FILE, **jax.tree.map(np.float16, weights))
    held_out = (case(900_000 + seed, range(HELD_OUT_SCENES)) for seed in range(HELD_OUT))
    report(separation.stored_weights(), stacked(held_out))


if __name__ == "__main__":
    main()
