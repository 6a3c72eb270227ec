"""The network by which the default method checks itself."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from napari_gmm_restore.inference.solvers.blend import HIGHEST, LOG_FACTORS, LOWEST, RINGS
from napari_gmm_restore.learned import network
from napari_gmm_restore.learned.files import Weights

from . import blend_cases, shards
from .loop import Schedule, new_network, train

SHARDS, CASES_OF_A_SHARD = 24, 250
SCHEDULE = Schedule(stretches=20, rate=4e-3, decay=0.2)
UNITS, BATCH, UPDATES_A_STRETCH = 64, 1024, 1000
# Each image gives one value of the overall features. Noise on them keeps them from naming it.
JITTER = 0.2
CANDIDATES, FINE = len(LOWEST), np.array([0, 1, RINGS, RINGS + 1])
FIRST_LOGS = (-5, -0.5, -0.5, -0.5)
# What counts besides the squared error: fine detail where the truth has none, the lost light of
# spots, any change to the best preset, which is an average already, and the variance's likelihood.
INVENTED, LIGHT, CHANGING_THE_BEST, VARIANCE = 100, 2.5, 1, 0.25
# Beyond so many times the usual, a squared error counts by its root, and a surprise by its log.
LARGE_ERROR, LARGE_SURPRISE = 25, 80
# Like images differ in unseen grain, and too small a variance is the worse fault.
VARIANCE_MARGIN = 1.2


def cell_loss(weights: Weights, cell: shards.Case) -> jax.Array:
    outputs = network.forward(weights, "blend", {"all": cell["local"]}, {"all": cell["overall"]})[0]
    changes = outputs[:CANDIDATES].clip(LOWEST[:, 0], HIGHEST[:, 0])
    logs = outputs[CANDIDATES:].clip(*LOG_FACTORS)
    parts = changes[:, None] * cell["candidates"]
    left = cell["error"] + parts.sum(axis=0)
    error = (
        jnp.mean(left**2)
        + INVENTED * cell["is plain"] * jnp.mean((cell["fine"] + parts[FINE].sum(axis=0)) ** 2)
        + LIGHT * cell["is a spot"] * left.mean() ** 2
        + CHANGING_THE_BEST * cell["is best"] * jnp.mean(parts**2, axis=1).sum()
    )
    variance = jnp.sum(jnp.exp(logs)[:, None] * cell["patterns"], axis=0) + 1e-12
    surprise = jax.lax.stop_gradient(left) ** 2 / (LARGE_SURPRISE * variance)
    surprise = LARGE_SURPRISE * (jnp.minimum(surprise, 1) + jnp.log(jnp.maximum(surprise, 1)))
    # Outside its limits an output has no other slope that would bring it back.
    beyond = jnp.sum((outputs - jnp.concat([changes, logs])) ** 2)
    return cell["importance"] * (
        2 * LARGE_ERROR * (jnp.sqrt(1 + error / LARGE_ERROR) - 1)
        + VARIANCE * jnp.mean(jnp.log(variance) + surprise)
        + 1e-3 * beyond
    )


def mean_loss(weights: Weights, batch: shards.Case) -> jax.Array:
    return jax.vmap(cell_loss, (None, 0))(weights, batch).mean()


def batches(cells: shards.Case, count: int, rng: np.random.Generator) -> Iterator[shards.Case]:
    for picks in rng.integers(len(cells["local"]), size=(count, BATCH)):
        batch = {name: part.take(picks, 0) for name, part in cells.items()}
        batch["overall"] += JITTER * rng.standard_normal(batch["overall"].shape, np.float32)
        yield batch


def fitted(cells: shards.Case, schedule: Schedule, updates: int, seed: int, saved: Path) -> Weights:
    """Train on standardised features, and return weights that take them as they come."""
    centres, widths = {}, {}
    for name in ("local", "overall"):
        centres[name], widths[name] = cells[name].mean(0, float), cells[name].std(0, float) + 1e-3
        cells[name] -= centres[name]
        cells[name] /= widths[name]
    sizes = *map(len, centres.values()), UNITS, CANDIDATES + len(FIRST_LOGS)
    start = new_network(np.random.default_rng(seed), "blend", *sizes)
    start["blend out"][-1, CANDIDATES:] = FIRST_LOGS
    weights = train(start, mean_loss, partial(batches, cells, updates), schedule, seed, saved)
    weights = {name: matrix.astype(float) for name, matrix in weights.items()}
    local, shared = weights["blend in"], weights["blend shared"]
    local /= widths["local"][:, None]
    shared[:-1] /= widths["overall"][:, None]
    shared[-1] -= centres["local"] @ local + centres["overall"] @ shared[:-1]
    weights["blend out"][-1, CANDIDATES:] += np.log(VARIANCE_MARGIN)
    return jax.tree.map(np.float32, weights)


def build(target: Path, seed: int, tiny: bool) -> None:
    make = partial(blend_cases.case, sides={48: 1}) if tiny else blend_cases.case
    sizes = (1, 3) if tiny else (SHARDS, CASES_OF_A_SHARD)
    (stack,) = shards.read(shards.simulate(make, seed, *sizes, target.with_suffix("")))
    cells = {name: part.reshape(-1, *part.shape[2:]) for name, part in stack.items()}
    length = (SCHEDULE._replace(stretches=1), 2) if tiny else (SCHEDULE, UPDATES_A_STRETCH)
    np.savez(target, **fitted(cells, *length, seed, target.with_suffix(".checkpoint")))
