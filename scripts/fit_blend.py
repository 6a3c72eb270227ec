"""Fit the network by which `auto` checks itself: python -m scripts.fit_blend

Run it after any change to the presets or to the noise estimator. It takes about ten minutes, and
scores the network on simulations that it was not fitted on. The benchmarks score it on real images.
"""

from functools import partial
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers import blend as blending
from napari_gmm_restore.inference.solvers.blend import RINGS, RiskTerms, noise_shares, split
from napari_gmm_restore.inference.solvers.direct import prepare, with_local_brightness
from napari_gmm_restore.inference.solvers.network import Network, weights_file
from napari_gmm_restore.kernels.cells import CELL, whole_cells
from napari_gmm_restore.kernels.smoothing import blur
from napari_gmm_restore.measurement.noise.model import field_at
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.measurement.reader import Block
from napari_gmm_restore.measurement.scale import Scale
from napari_gmm_restore.priors.auto import QUALITIES, Auto
from napari_gmm_restore.priors.protocol import Estimate
from napari_gmm_restore.support.work import Work

from .networks import Training, by_cell, fit_network, summary
from .processed_captures import HELD_OUT_SCENES, SCENES, exposures, interleaved, photon_counts
from .simulated_captures import Capture, capture, spread

# Captures hold volumes, colour and typed models. Processed frames are all restored blind.
CAPTURES, PROCESSED, HELD_OUT, CELLS_OF_EACH = 3600, 1800, 100, 240
INTERLEAVED, FIRST_HELD_OUT = 400, 10_000
SIDES, SIDE_CHANCES = (64, 96, 128, 192, 256, 384), (0.08, 0.25, 0.35, 0.19, 0.1, 0.03)
TRAINING = Training(units=36, steps=16_000, batch=512, rate=4e-3, decay=0.2, jitter=0.15)
VARIANCE_WEIGHT = 0.25
# A choice: like images differ in unseen grain, and too small a variance is the worse fault.
VARIANCE_MARGIN = 1.2
# Choices of what counts besides the squared error. The eye finds fine patterns and believes them,
# so they count this much more where the truth has under this share of the noise's energy in them.
INVENTED, NO_DETAIL = 100, 3e-4
FINE = [0, 1, RINGS, RINGS + 1]
# People measure the light of faint spots, which the least squared error leaves dim. So the error
# of a cell's mean counts this much more where a spot has this many times the noise's energy.
LIGHT, SPOT = 2.5, 4
# The best preset is an average already, and is seldom drawn. Changing it counts as error.
CHANGING_THE_BEST = 1


class Trial(NamedTuple):
    measurement: Measurement
    estimate: Estimate
    clean: np.ndarray
    effort: int


def trial(seed: int, processed: bool) -> Trial:
    rng = np.random.default_rng([seed, processed])
    effort = int(rng.choice(3, p=(0.36, 0.58, 0.06)))
    side = int(rng.choice(SIDES, p=SIDE_CHANCES))
    side = min(side, 96) if effort == 2 else side
    if processed:
        scenes = range(HELD_OUT_SCENES, SCENES) if seed < FIRST_HELD_OUT else range(HELD_OUT_SCENES)
        mottle = spread(rng, 0.002, 0.04)
        make = photon_counts if rng.random() < 0.15 else partial(exposures, mottle=mottle)
        make = interleaved if PROCESSED <= seed < PROCESSED + INTERLEAVED else make
        truth, frame, *_ = make(rng, max(side, 96), scenes)
        clean, noisy, model, z_step = Capture(truth[None, None], frame[None, None], None, 1.0)
    else:
        clean, noisy, model, z_step = capture(rng, side)
    known = rng.random(noisy.shape) >= (rng.uniform(0, 0.6) if rng.random() < 0.05 else 0)
    if model is None:
        model = gr.estimate_noise(noisy, ~known, axes="CZYX")
    block = Block(noisy * known, known, noisy[:0], False)
    models, plane = model.channels or (model,) * len(noisy), noisy.shape[2:]
    scale = Scale.fit([block], models, z_step, 0)
    fields = np.array([[field_at(m, plane, *map(range, plane))] * noisy.shape[1] for m in models])
    measurement = scale.describe(block, factors=fields if any(m.field for m in models) else None)
    estimate = prepare(Auto(QUALITIES[effort]), [measurement], Work())(measurement, Work())
    return Trial(measurement, estimate, scale.scale(clean), effort)


def is_fair(each: Trial) -> bool:
    """Leave out noise models so wrong that the network would learn to trust none."""
    measurement = each.measurement
    actual = np.mean((measurement.values - each.clean)[measurement.known] ** 2)
    return bool(0.5 < measurement.noise_variance(each.clean).mean() / actual < 1.5)


def examples(seed: int, processed: bool) -> list[np.ndarray] | None:
    """Draw cells, in units of the error that the prior alone makes on their image."""
    if not is_fair(each := trial(seed, processed)):
        return None
    rng = np.random.default_rng(seed)
    terms = RiskTerms.of(each.measurement, each.estimate, each.effort, Work())
    # The brightness is handed back after the blend, and leaves its noise in the result.
    error = with_local_brightness(each.estimate.image, each.measurement) - each.clean
    error = whole_cells(error)[None]
    unit = np.sqrt(np.mean(error**2))

    # Cells with more error are drawn more often, and weigh less for it.
    squares = np.square(by_cell(error)).mean(axis=(1, 2), dtype=float) / unit**2
    chances = np.sqrt(0.5 + squares)
    chosen = rng.choice(len(chances), CELLS_OF_EACH, p=chances / chances.sum())
    freedom = terms.freedom.reshape(len(terms.freedom), -1).T[chosen, :, None]
    rings, noise = split(whole_cells(each.clean)), terms.patterns[0]
    shares = np.array([noise_shares(model)[3:5].sum() for model in each.measurement.noise])
    detail = blur(rings[:2].sum(axis=0) ** 2 / noise, 3)
    odds = (rings[3:5].sum(axis=0) ** 2 / (SPOT * shares[:, None, None, None] * noise)) ** 2
    detail, spot = by_cell(np.array([detail, odds / (1 + odds)]))[chosen].mean(axis=2).T
    return [
        terms.local.reshape(len(terms.local), -1).T[chosen],
        np.tile(terms.overall, (CELLS_OF_EACH, 1)),
        by_cell(terms.candidates)[chosen] * freedom / unit,
        by_cell(terms.patterns)[chosen] / unit**2,
        by_cell(error)[chosen] / unit,
        (chances.mean() / chances[chosen]).astype(np.float32)[:, None],
        by_cell(terms.candidates[:2])[chosen].sum(axis=1, keepdims=True) / unit,
        np.column_stack(
            [
                INVENTED / (1 + (detail / NO_DETAIL) ** 2),
                LIGHT * spot,
                np.full(CELLS_OF_EACH, CHANGING_THE_BEST * (each.effort == 2)),
            ]
        ).astype(np.float32),
    ]


def gradients(outputs, candidates, patterns, error, fine, emphasis):
    """Differentiate the squared error, what counts besides, and the variance's log-likelihood."""
    changes, logs = np.split(outputs, [candidates.shape[1]], axis=1)
    weights = np.clip(changes, blending.LOWEST.T, blending.HIGHEST.T)
    factors = np.exp(np.clip(logs, *blending.LOG_FACTORS))
    left = error + weights[:, None] @ candidates
    variance = factors[:, None] @ patterns
    surprise = (1 - np.minimum(left**2 / variance, 80)) / variance
    on_changes = 2 * (candidates @ left.swapaxes(1, 2))[..., 0] / CELL**2
    invented, light, best = emphasis.T[..., None]
    fine = fine + weights[:, None, FINE] @ candidates[:, FINE]
    on_changes[:, FINE] += 2 * invented * (candidates[:, FINE] * fine).mean(axis=2)
    on_changes += 2 * light * left.mean(axis=2) * candidates.mean(axis=2)
    on_changes += 2 * best * weights * np.square(candidates).mean(axis=2)
    on_logs = VARIANCE_WEIGHT * factors * (patterns @ surprise.swapaxes(1, 2))[..., 0] / CELL**2
    # Outside its limits, an output is only ever pulled back in.
    on_changes[(changes - weights) * on_changes < 0] = 0
    on_logs[(logs - np.log(factors)) * on_logs < -1e-4] = 0
    return np.hstack([np.clip(on_changes, -10, 10), on_logs])


def fit(cells: list[np.ndarray], rng: np.random.Generator) -> Network:
    """Minimise both, from a network that changes nothing."""
    local, overall, candidates, patterns, error, importance, fine, emphasis = cells

    def weighed_gradients(outputs: np.ndarray, batch: np.ndarray) -> np.ndarray:
        own = gradients(outputs, *(a[batch] for a in (candidates, patterns, error, fine, emphasis)))
        return own * importance[batch]

    start = [0] * candidates.shape[1] + [-5, -0.5, -0.5, -0.5]
    network = fit_network(local, overall, start, weighed_gradients, TRAINING, rng)
    network.last[candidates.shape[1] :, -1] += np.log(VARIANCE_MARGIN)
    return network


def report(trials: list[Trial]) -> None:
    gains, covered = [], []
    for each in trials:
        image, variance = blending.blend(each.measurement, each.estimate, each.effort, Work())
        image = with_local_brightness(image, each.measurement)
        before, after = ((x - each.clean) ** 2 for x in (each.estimate.image, image))
        gains.append(10 * np.log10(before.mean() / after.mean()))
        covered.append(100 * np.mean(after <= 1.96**2 * variance))
    print(f"Held out, dB gained: {summary(gains)}")
    print(f"Held out, 95 % coverage: {summary(covered)}")


def main() -> None:
    cases = [(n, False) for n in range(CAPTURES)]
    cases += [(n, True) for n in range(PROCESSED + INTERLEAVED)]
    with Pool() as pool:
        parts = zip(*filter(None, pool.starmap(examples, cases, 50)), strict=True)
    network = fit([np.concatenate(part) for part in parts], np.random.default_rng(0))
    np.savez(weights_file("blend"), **vars(network))
    held_out = (trial(FIRST_HELD_OUT + n, n % 2 == 1) for n in range(2 * HELD_OUT))
    report(list(filter(is_fair, held_out)))


if __name__ == "__main__":
    main()
