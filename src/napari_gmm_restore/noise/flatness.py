"""Find the flat blocks of an image, and measure the noise in them by frequency and intensity.

A coefficient is weighted by how flat its block's other coefficients and the surrounding blocks
are, never by its own size, so that choosing flat blocks does not choose weak noise.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .blocks import FREQUENCY_X, FREQUENCY_Y, RADIUS, Blocks
from .spectrum import Spectrum, fit_spectrum

_ROUNDS = 3
_MAX_BINS = 20
_BLOCKS_PER_BIN = 12
_FLAT_SHARE = 0.2
# Roughness is 1 in a flat block. These are where a block's weight has halved.
_OWN_LIMIT = 2.0
_SURROUNDING_LIMIT = 1.2
_EDGE_LIMIT = 4.0
_TINY = 1e-12


def _witnesses() -> Floats:
    """Weigh, in each column, the other frequencies that betray texture at that one."""
    apart = (FREQUENCY_Y[:, None] - FREQUENCY_Y) ** 2 + (FREQUENCY_X[:, None] - FREQUENCY_X) ** 2
    weights = (1 + RADIUS[:, None]) ** -1.5 * (0.15 + np.exp(-apart / 8)) * (apart > 0)
    weights[0] = 0
    normalised: Floats = (weights / weights.sum(axis=0)).astype(np.float32)
    return normalised


_WITNESSES = _witnesses()


@dataclass(frozen=True)
class Measurement:
    """The noise variance in bins of intensity, and the spectrum that they share."""

    intensities: Floats
    variances: Floats
    errors: Floats  # relative, of each variance
    spectrum: Spectrum
    flatness: Floats  # the weight of each block


def measure(blocks: Blocks) -> Measurement:
    """Alternate between weighing the blocks, the variance in each bin, and the spectrum."""
    power = blocks.coefficients**2
    # The unit is arbitrary; this one keeps every ratio within float32.
    unit = max(float(np.median(power @ _WITNESSES[:, -1])), float(power.mean()) * 1e-9, 1e-30)
    power = power / unit + np.float32(_TINY)
    bins = _intensity_bins(blocks)
    intensities = np.bincount(bins, blocks.means) / np.bincount(bins)
    trust = ((RADIUS > 5) / np.count_nonzero(RADIUS > 5)).astype(np.float32)
    flat = np.exp(np.log(power[::4]).mean(axis=0))
    flat[0] = 1
    variances = np.exp(np.bincount(bins, np.log(power @ (trust / flat))) / np.bincount(bins))
    for _ in range(_ROUNDS):
        variances = np.maximum(variances, 1e-6 * np.median(variances))
        levelled = power / np.interp(blocks.means, intensities, variances).astype("f4")[:, None]
        weights, textured, roughness = _weights(blocks, levelled / flat)
        total = weights.sum(axis=0)
        flat = np.einsum("bf,bf->f", weights, levelled) / total
        rough = np.einsum("bf,bf->f", textured, levelled) / textured.sum(axis=0)
        flat = np.maximum(flat, 1e-7 * flat.max())
        flatness = weights @ trust
        count = flatness.sum() ** 2 / (flatness**2).sum() / blocks.overlap
        spectrum = fit_spectrum(flat.astype(float), rough.astype(float), max(float(count), 1))
        trust = spectrum.trust.astype(np.float32)
        flatness = weights @ trust
        support = np.bincount(bins, flatness)
        variances = np.bincount(bins, (weights * power) @ (trust / flat)) / support
        flat[0] = 1
    counts = np.maximum(support**2 / np.bincount(bins, flatness**2) / blocks.overlap, 0.5)
    texture = np.maximum(np.bincount(bins, flatness * roughness) / support - 1, 0)
    errors = np.sqrt(2 * np.sum(trust**2) / counts + 0.02**2 + (0.1 * texture) ** 2)
    intensities = np.bincount(bins, flatness * blocks.means) / support
    return Measurement(intensities, variances * spectrum.variance * unit, errors, spectrum, flatness)


def _weights(blocks: Blocks, relative: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each coefficient's weight as flat and as textured, and each block's roughness."""
    own = relative @ _WITNESSES
    roughness = own[:, 0]
    around = blocks.around(np.minimum(roughness, _EDGE_LIMIT))
    limit = max(_SURROUNDING_LIMIT, float(np.quantile(around, _FLAT_SHARE)))
    flat = _cutoff(own, _OWN_LIMIT) * _cutoff(around, limit)[:, None]
    return flat, _cutoff(own, _EDGE_LIMIT) * (1.001 - flat), roughness


def _cutoff(roughness: Floats, limit: float) -> Floats:
    """Fall smoothly from 1 to nearly 0 at the limit."""
    ratio = np.minimum(roughness * (1 / limit), 6)
    for _ in range(3):
        ratio *= ratio
    ratio += 1
    return np.reciprocal(ratio, out=ratio)


def _intensity_bins(blocks: Blocks) -> Ints:
    """Number the blocks' bins: half the edges split the blocks evenly, half split the range."""
    least = _BLOCKS_PER_BIN * blocks.overlap
    ordered = np.sort(blocks.means)
    shares = np.linspace(0, 1, _MAX_BINS // 2 + 1)[1:-1]
    spaced = np.searchsorted(ordered, ordered[0] + shares * (ordered[-1] - ordered[0]))
    edges, last = [], 0
    for rank in np.sort(np.concatenate([spaced, shares * len(ordered)])).astype(int):
        # Counts give many blocks one mean, which rounding must not split between bins.
        edge = ordered[min(rank, len(ordered) - 1)] + 1e-5 * (ordered[-1] - ordered[0])
        end = int(np.searchsorted(ordered, edge, side="right"))
        if min(end - last, len(ordered) - end) >= least:
            edges.append(edge)
            last = end
    return np.searchsorted(np.array(edges, dtype=ordered.dtype), blocks.means)
