"""The default's check of itself: a blend of the estimate, the input and nothing, ring by ring.

A neural network turns the terms of Stein's risk estimate into the weights of least expected error,
and into that error. The terms, in units of the noise, are the energy that the estimate holds, the
energy that it removed, their correlation, and the prior's posterior variance, which stands for its
divergence. training/blend.py fits the network on simulations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...kernels.cells import cell_means, cell_products, weighted_sum, whole_cells
from ...kernels.smoothing import blur
from ...learned import files, network
from ...learned.network import Features
from ...measurement.noise.model import NoiseModel
from ...measurement.noise.spectrum import power_spectrum
from ...measurement.observed import Measurement
from ...priors.protocol import Estimate
from ...support.arrays import Floats
from ...support.work import Work

# Choice: rings of two thirds of an octave, which meet near 0.4, 0.25, 0.16, 0.1, 0.06 and 0.03
# cycles a pixel.
_RATIO = 1.6
_WIDTHS = 0.6 * _RATIO ** np.arange(6)
_STEPS = np.sqrt(np.diff(_WIDTHS**2, prepend=0)).tolist()
RINGS = len(_WIDTHS)
_NEAR, _WIDE = 0.7, 2.5  # Choices, in cells: about a patch, and enough to measure an energy.
# Choices: beyond these multiples of the noise's energy, more or less makes no difference.
_LEAST, _MOST, _MOST_IN_A_MEAN = 1e-4, 1e3, 30
# Choice: a ring with this many times the noise's energy can be changed half as much as an empty
# one.
_CERTAIN = 4
_STANDING = 10  # Choice: noise has this many times its energy at one pixel in 600.
# Choices: limits that keep the network near what it has seen. The first two are of the change in
# each candidate's weight: the estimate's start at 1, and the others at 0.
LOWEST = np.array([-1.05] * RINGS + [-0.3] * (RINGS + 2), np.float32)[:, None]
HIGHEST = np.array([0.4] * RINGS + [1.0] * (RINGS + 1) + [2.0], np.float32)[:, None]
LOG_FACTORS = (-9.0, 4.0)
_CELLS_AT_ONCE = 2048  # Choice: they stay in the cache.


def _rings_from_blurs() -> Floats:
    # Two neighbouring Gaussians combine into a low-pass with a flat top and a steeper edge.
    passes = np.eye(RINGS + 1)
    for at in range(1, RINGS):
        passes[at, at : at + 2] = np.array([_RATIO**2, -1]) / (_RATIO**2 - 1)
    return np.vstack([-np.diff(passes, axis=0), passes[-1]]).astype(np.float32)


_FROM_BLURS = _rings_from_blurs()


def split(block: Floats, out: Floats | None = None) -> Floats:
    """Return the rings of a block, finest first, and then the rest. They add up to it.

    A contiguous ``out`` receives as many of them as it holds.
    """
    blurs = np.empty((RINGS + 1, *block.shape), np.float32)
    blurs[0] = block
    for index, step in enumerate(_STEPS):
        blurs[index + 1] = blur(blurs[index], step)
    out = np.empty_like(blurs) if out is None else out
    np.matmul(_FROM_BLURS[: len(out)], blurs.reshape(RINGS + 1, -1), out.reshape(len(out), -1))
    return out


@lru_cache(maxsize=1)
def _power_responses() -> Floats:
    point = np.zeros((1, 1, 128, 128), np.float32)
    point[..., 64, 64] = 1
    return np.abs(np.fft.fft2(split(point)[:, 0, 0])) ** 2


@lru_cache(maxsize=64)
def noise_shares(model: NoiseModel) -> Floats:
    """Return the share of the noise's variance by which to judge each part of `split`."""
    power = power_spectrum(model, (128, 128))
    return np.asarray((_power_responses() * power).mean(axis=(1, 2)), np.float32)


@dataclass(frozen=True, eq=False)
class RiskTerms:
    """Pixel maps have the shape (n, samples, Z, Y, X) in whole cells; the others are per cell.

    Attributes
    ----------
    candidates
        The rings of the estimate, then the rings and the rest of what it removed, and last the
        coarse part of that where the input stands out from its noise.
    freedom
        How much of each candidate may be added or taken away: none where it dwarfs the noise.
    patterns
        Maps that the squared error follows.
    local, overall
        The features of each cell, with a row for each, and those of the whole block.
    """

    candidates: Floats
    freedom: Floats
    patterns: Floats
    local: Features
    overall: Features

    @classmethod
    def of(cls, measurement: Measurement, estimate: Estimate, effort: int, work: Work) -> RiskTerms:
        models, known = measurement.noise, whole_cells(measurement.known.astype(np.float32))
        image = whole_cells(estimate.image)
        count = np.float32(max(model.gain for model in models))
        noise = whole_cells(measurement.noise_variance(estimate.image))
        noise += np.float32(1e-3 * measurement.sigma**2 + (0.05 * count) ** 2 + 1e-12)
        candidates = np.empty((2 * RINGS + 2, *image.shape), np.float32)
        kept, removed = candidates[:RINGS], candidates[RINGS:-1]
        residual = (whole_cells(measurement.values) - image) * known
        work.together(lambda: split(image, kept), lambda: split(residual, removed))
        shares = np.array([noise_shares(model) for model in models])
        shares = shares.T[:, :, None, None, None]
        standing, patterns = work.together(
            lambda: _standing_out(kept[3:5] + removed[3:5], shares[3:5].sum(axis=0) * noise),
            lambda: _patterns(estimate, (kept[0] + kept[1]) ** 2, noise),
        )
        candidates[-1] = standing * removed[3:].sum(axis=0)
        cells = np.concatenate(
            [
                cell_products(kept, kept) / shares[:RINGS],
                cell_products(removed, removed) / shares,
                cell_products(kept, removed[:RINGS]) / shares[:RINGS],
                cell_means(patterns[:3]),
                cell_products(noise, known)[None],
            ]
        )
        near, wide = work.map(lambda width: _relative(blur(cells, width)), (_NEAR, _WIDE))
        skew = np.sqrt(np.minimum(count**2 / near.noise, 100))
        contrast = np.log(near.noise / wide.noise)
        level = np.log(np.clip(wide.noise, 1, 255**2))
        spots = np.sqrt(cell_means(standing))
        maps = {
            **{f"{name} nearby": each for name, each in near.logs().items()},
            **{f"{name} around": each for name, each in wide.logs().items()},
            "noise": np.array([skew, contrast, level]),
            "known": near.known[None],
            "spots": spots[None],
        }
        local = {name: each.reshape(len(each), -1).T for name, each in maps.items()}
        freedom = np.ones((len(candidates), *skew.shape), np.float32)
        # A small object fills few cells, so each cell's own energy counts too.
        own = cells[:RINGS] / near.noise
        freedom[:RINGS] = _CERTAIN / (_CERTAIN + np.maximum(near.kept, own))
        means = wide.means() | _circumstances(measurement, shares, effort)
        means["spots"] = [spots.mean(), spots.std()]
        overall = {name: np.array(each, np.float32) for name, each in means.items()}
        return cls(candidates, freedom, patterns, local, overall)


@dataclass(frozen=True, eq=False)
class _LocalPowers:
    """Local means, as multiples of what the noise alone would give."""

    kept: Floats
    removed: Floats
    shared: Floats
    doubts: Floats
    noise: Floats
    known: Floats

    def logs(self) -> dict[str, Floats]:
        both = np.sqrt((self.kept + np.float32(_LEAST)) * (self.removed[:RINGS] + np.float32(0.1)))
        energies = {
            "kept": self.kept,
            "removed": self.removed + np.float32(0.2),
            "doubt": self.doubts,
        }
        logs = {name: np.log(np.clip(each, _LEAST, _MOST)) for name, each in energies.items()}
        return logs | {"correlation": self.shared / both}

    def means(self) -> dict[str, ArrayLike]:
        # With shot noise, the dark majority of an image says little about its spectrum.
        weights = self.known * self.noise / (self.noise + self.noise.mean()) + np.float32(1e-9)
        weights = weights.ravel() / weights.sum()
        whole = self.kept + 2 * self.shared + self.removed[:RINGS]
        kept, removed, doubts, whole = (
            np.minimum(each, _MOST_IN_A_MEAN).reshape(len(each), -1) @ weights
            for each in (self.kept, self.removed, self.doubts, whole)
        )
        return {
            "kept": np.log(kept + _LEAST),
            "doubt": np.log(doubts + _LEAST),
            "excess": np.arcsinh((whole - 1) / 0.03),
            # The finest ring is the data's own floor, whatever the noise model says.
            "excess over the finest": np.arcsinh((whole[1:] / (whole[0] + 1e-3) - 1) / 0.03),
            "excess removed": np.arcsinh((removed - 1) / 0.03),
        }


def _patterns(estimate: Estimate, fine: Floats, noise: Floats) -> Floats:
    posterior, spread = (
        np.minimum(whole_cells(m), noise) for m in (estimate.posterior, estimate.spread)
    )
    nearby = blur(spread + fine * noise / (50 * fine + noise), 1.2)
    return np.stack([noise, posterior, spread, nearby])


def _standing_out(rings: Floats, noise: Floats) -> Floats:
    """Return how surely the input holds a spot or a filament at each pixel, from 0 to 1."""
    odds = np.minimum(rings.sum(axis=0) ** 2 / (_STANDING * noise), 100) ** 2
    return blur(odds / (1 + odds), 1.5)


def _relative(cells: Floats) -> _LocalPowers:
    kept, removed, shared, (noise,), doubts, (seen,) = np.split(
        cells, np.cumsum([RINGS, RINGS + 1, RINGS, 1, 2])
    )
    known = seen / noise
    seen = seen + np.float32(0.01) * noise
    return _LocalPowers(kept / noise, removed / seen, shared / seen, doubts / noise, noise, known)


def _circumstances(measurement: Measurement, shares: Floats, effort: int) -> dict[str, ArrayLike]:
    """Describe the block, its noise model and the preset."""
    values = measurement.values
    colour = np.log(shares.mean(axis=(1, 2, 3, 4)) / noise_shares(NoiseModel()))
    return {
        "noise spectrum": colour[[0, 2, 5]],
        "noise uncertainty": [min(max(model.uncertainty for model in measurement.noise), 0.12)],
        "size": [math.log(min(max(values[0].size, 48**2), 400**2))],
        "sigma": [math.log(min(max(measurement.sigma, 1), 255))],
        "colour": [(values != values[0]).any()],
        "volume": [(values.shape[1] > 1) / max(measurement.z_step, 1) ** 0.5],
        "preset": [effort == 0, effort == 2],
    }


def _outputs(terms: RiskTerms, work: Work) -> Floats:
    """Return a map of each of the network's outputs."""
    weights = files.load_weights(files.path_of("blend"))

    def of_some(start: int) -> Floats:
        some = {name: each[start : start + _CELLS_AT_ONCE] for name, each in terms.local.items()}
        return np.asarray(network.forward(weights, "blend", some, terms.overall)[0].T)

    parts = work.map(of_some, range(0, terms.freedom[0].size, _CELLS_AT_ONCE))
    return np.ascontiguousarray(np.hstack(parts)).reshape(-1, *terms.freedom.shape[1:])


def blend(
    measurement: Measurement, estimate: Estimate, effort: int, work: Work
) -> tuple[Floats, Floats]:
    """Return the checked image and its expected squared error. No progress is reported."""
    terms = RiskTerms.of(measurement, estimate, effort, work)
    changes, logs = np.split(_outputs(terms, work), [len(terms.candidates)])
    weights = np.clip(changes.reshape(len(changes), -1), LOWEST, HIGHEST)
    weights = weights.reshape(changes.shape) * terms.freedom
    weights[:RINGS] = np.maximum(weights[:RINGS], -1)
    box = tuple(map(slice, estimate.image.shape))
    sums = (weights, terms.candidates), (np.exp(np.clip(logs, *LOG_FACTORS)), terms.patterns)
    change, variance = work.map(lambda pair: weighted_sum(*pair)[box], sums)
    return estimate.image + change, variance
