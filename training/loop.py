"""The one training loop."""

import pickle
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from napari_gmm_restore.learned.files import Weights

WARM_UP = 300  # updates


class Schedule(NamedTuple):
    """The learning ``rate`` holds for half of the ``stretches``, and then falls to 0."""

    stretches: int
    rate: float
    decay: float


def new_network(
    rng: np.random.Generator, name: str, inputs: int, shared: int, units: int, outputs: int
) -> dict[str, np.ndarray]:
    """Start with outputs near 0."""
    layers = {
        "in": (inputs, units, 1),
        "shared": (shared + 1, units, 0.2),
        "middle": (units + 1, units, 0.5),
        "out": (units + 1, outputs, 0.03),
    }
    return {f"{name} skip": np.ones(units, np.float32)} | {
        f"{name} {layer}": np.float32(rng.normal(0, size * before**-0.5, (before, after)))
        for layer, (before, after, size) in layers.items()
    }


def optimiser_for(schedule: Schedule) -> optax.GradientTransformation:
    return optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1),
        optax.adamw(1, b2=0.99, weight_decay=schedule.decay),
    )


def train(
    weights: Weights,
    loss: Callable[[Weights, Any], jax.Array],
    batches: Callable[[np.random.Generator], Iterable[Any]],
    schedule: Schedule,
    seed: int,
    checkpoint: Path,
) -> Weights:
    """Go through a stretch of ``batches`` at a time, and save what resumes after each."""
    optimiser = optimiser_for(schedule)

    @jax.jit
    def gradients(weights, batch):
        return jax.value_and_grad(loss)(weights, batch)

    @jax.jit
    def updated(weights, state, slopes, rate):
        steps, state = optimiser.update(slopes, state, weights)
        return jax.tree.map(lambda weight, step: weight + rate * step, weights, steps), state

    done, updates, state = 0, 0, optimiser.init(weights)
    if checkpoint.exists():
        done, updates, weights, state = pickle.loads(checkpoint.read_bytes())
    for stretch in range(done, schedule.stretches):
        rate = schedule.rate * min(1, 2 - (2 * stretch + 1) / schedule.stretches)
        losses, start = [], time.perf_counter()
        for batch in batches(np.random.default_rng([seed, stretch])):
            updates += 1
            value, slopes = gradients(weights, batch)
            weights, state = updated(weights, state, slopes, rate * min(updates / WARM_UP, 1))
            losses.append(value)
            losses[-2:][0].block_until_ready()  # the next batch is drawn while this one runs
        draft = checkpoint.with_suffix(".draft")
        draft.write_bytes(pickle.dumps(jax.device_get((stretch + 1, updates, weights, state))))
        draft.replace(checkpoint)
        seconds = time.perf_counter() - start
        print(
            f"  {stretch + 1}/{schedule.stretches}: loss {np.nanmean(losses):.4f}, {seconds:.0f} s"
        )
    return jax.device_get(weights)
