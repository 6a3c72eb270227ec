"""Patterns that electronics and lamps add: peaks in a plane's spectrum, and lines on its axes.

Unlike the sample, a pattern is the same everywhere, so flat places weigh most and all must agree.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from ...kernels.binning import cell_sums
from ...kernels.cells import CELL
from ...support.arrays import Flags, Floats, typical_size
from .model import OFFSET_TRAITS, STRIPE_TRAITS

# Choices: the least plane that shows a pattern, a bound on the time, and enough parts and strips to
# dispute one.
_LEAST_SIDE, _MOST_WAVES, _PARTS, _STRIPS = 16, 12, 4, 16
_PEAK = 16  # Theory: times the power around it, which noise reaches in one bin of e**16.
_PLAIN = 0.15  # Choice: of the mean step between pixels, which is about the noise's sigma.


def plain_stripes(windows: list[Floats], known: list[Flags]) -> tuple[str, ...]:
    """Name the kinds of pattern that most of the 2-D windows clearly show."""
    found: list[str] = []
    probes = list(zip(windows, known, strict=True))[:: len(windows) // 6 + 1]
    for window, seen in probes:
        if min(window.shape) < 300 or any(_patterns(window[::3, ::3], seen[::3, ::3])):
            least = _PLAIN * np.abs(np.diff(window[seen])).sum() / max(seen.sum(), 1)
            patterns = _patterns(window, seen)
            found += {name for name, each, _ in patterns if _uncheckered(each).std() > least}
    return tuple(trait for trait in STRIPE_TRAITS if 2 * found.count(trait) > len(probes))


def _uncheckered(offsets: Floats) -> Floats:
    """Leave out a chequerboard of single pixels, which is a sensor's layout and no interference."""
    signs = 1 - 2 * (np.indices(offsets.shape).sum(axis=0) % 2)
    return offsets if 1 in offsets.shape else offsets - signs * np.mean(offsets * signs)


def stripe_offsets(plane: Floats, known: Flags, waves: bool = True) -> tuple[Floats, Floats]:
    """Return the sum of a plane's patterns at each pixel, and the variance of that estimate.

    Without ``waves``, that is only the offsets that change from each line to the next.
    """
    total, variance = np.zeros((2, *plane.shape))
    for name, offsets, extra_variance in _patterns(plane, known):
        if waves or name in OFFSET_TRAITS:
            total, variance = total + offsets, variance + extra_variance
    return total, variance


def _patterns(plane: Floats, known: Flags) -> Iterator[tuple[str, Floats, Floats]]:
    if min(plane.shape) < _LEAST_SIDE:
        return
    # The search works in float32, and takes fourth powers. A power of two changes no digit.
    unit = 2.0 ** math.frexp(typical_size(plane[known]))[1]
    for name, offsets, extra_variance in _scaled_patterns(np.where(known, plane / unit, np.nan)):
        yield name, unit * np.asarray(offsets, float), unit**2 * np.asarray(extra_variance, float)


def _scaled_patterns(plane: Floats) -> Iterator[tuple[str, Floats, Floats]]:
    found = np.empty((0, 2))
    steps, weights = _steps_and_weights(plane)
    while len(found) < _MOST_WAVES and (rough := _next_wave(steps, weights, found)):
        # A wave hides how flat a place is, so it is fitted again with the weights of the rest.
        frequency, wave, spread = _fit(steps, _steps_and_weights(plane - rough[1])[1], rough[0])
        yield "ripple", wave, wave.var() * spread / _PARTS
        plane, found = plane - wave, np.vstack([found, frequency])
        steps, weights = _steps_and_weights(plane)
    if rows := _row_offsets(steps[0], weights[0]):
        yield "row stripes", rows[0][:, None], rows[1][:, None]
    if columns := _row_offsets(steps[1].T, weights[1].T):
        yield "column stripes", *columns


def _steps_and_weights(plane: Floats) -> tuple[Floats, Floats]:
    """Return the steps down and across, and their inverse local power. Blank places weigh 0."""
    steps = np.array([np.diff(plane, axis=axis, append=np.nan) for axis in (0, 1)], np.float32)
    steps[missing := np.isnan(steps)] = 0
    power, count = (np.sum(cell_sums(a, (CELL, CELL)) ** 2, axis=0) for a in (steps, ~missing))
    live = power > 0
    power, count = scipy.ndimage.gaussian_filter(
        live * [power, np.sqrt(count)], (0, 1, 1), truncate=2
    )
    power /= np.maximum(count, 0.1)
    least = np.quantile(power[live], 0.1) if live.any() else 1
    flatness = (
        (live * least / np.maximum(power, least)).astype("f4").repeat(CELL, 1).repeat(CELL, 0)
    )
    return steps, ~missing * flatness[: plane.shape[0], : plane.shape[1]]


def _peaks(down: Floats, across: Floats) -> tuple[Floats, Floats]:
    """Return the frequencies that stand out both ways in weighted steps, and by what factor."""
    bends = down - np.roll(down, 1, 0) + across - np.roll(across, 1, 1)
    bends *= np.outer(*(np.sin(np.linspace(0, np.pi, n, dtype="f4")) for n in bends.shape))
    fy, fx = scipy.fft.fftfreq(bends.shape[0]), scipy.fft.rfftfreq(bends.shape[1])
    gain = np.sqrt(np.sin(np.pi * fy[:, None]) ** 2 + np.sin(np.pi * fx) ** 2 + 1e-5)
    level = np.log(np.abs(scipy.fft.rfft2(bends)) / gain + 1e-30)
    around = (
        scipy.ndimage.uniform_filter(level, n, mode=("wrap", "mirror")) for n in ((33, 1), (1, 33))
    )
    height = np.exp(2 * (level - np.maximum(*around)) - np.euler_gamma)  # the bias of a mean log
    height *= level == scipy.ndimage.maximum_filter(level, 3)
    rows, columns = np.nonzero((height > _PEAK / 2) & (gain > 2.4 * np.pi / max(bends.shape)))
    order = np.argsort((np.log(gain) - level)[rows, columns])[:200]  # fundamentals first
    return np.column_stack([fy[rows], fx[columns]])[order], height[rows, columns][order]


def _next_wave(steps: Floats, weights: Floats, found: Floats) -> tuple[Floats, Floats] | None:
    """Return the frequency and values of the clearest wave that all parts show, if no lattice."""
    peaks, heights = _peaks(*steps * weights)
    bins, radius = 1 / np.array(steps.shape[1:]), np.hypot(*peaks.T)
    for at in np.flatnonzero(heights > _PEAK)[:5]:
        frequency, wave, spread = _fit(steps, weights, peaks[at])
        harmonics = np.kron(np.arange(1, _MOST_WAVES + 1)[:, None], [frequency, *found])
        rivals = ~_among(peaks, harmonics, bins) & (heights > heights[at] / 6)
        along = np.abs(peaks @ peaks[at]) / radius[at]
        # A lattice has a second direction: square to this, as fine, or with a peak at their sum.
        tied = (along < bins.max()) | (np.abs(radius - radius[at]) < bins.max() + 0.02 * radius)
        tied |= _among(peaks + frequency, peaks, bins) | _among(peaks - frequency, peaks, bins)
        if np.any(rivals & tied & (along < 0.95 * radius)):
            break
        if spread < min(0.05 + _PARTS**2 / heights[at], 0.5):  # the second term is the noise's
            return frequency, wave
    return None


def _among(these: Floats, those: Floats, bins: Floats) -> Flags:
    apart = (these - np.vstack([those, -those])[:, None] + 0.5) % 1 - 0.5
    return np.asarray(np.all(np.abs(apart) < 1.5 * bins, axis=2).any(axis=0))


def _fit(steps: Floats, weights: Floats, frequency: Floats) -> tuple[Floats, Floats, float]:
    """Return the nearest wave's frequency and values, and its relative variance between parts."""
    shape, weighted, turns = np.array(steps.shape[1:]), steps * weights, np.zeros(2)
    rows, columns = (np.eye(_PARTS, dtype="f4")[:, np.arange(n) * _PARTS // n] for n in shape)
    for _ in range(4):
        frequency = frequency + turns * _PARTS / (2 * np.pi * shape)
        down, across = (np.exp(-2j * np.pi * frequency[a] * np.arange(shape[a])) for a in (0, 1))
        response = np.exp(-2j * np.pi * frequency) - 1
        votes = np.tensordot(response, (rows * down) @ weighted @ (columns * across).T, 1)
        turns = np.angle([np.vdot(v[:-1], v[1:]) for v in (votes, votes.T)])
    shares = np.tensordot(np.abs(response) ** 2, rows @ weights @ columns.T, 1) + 1e-9
    mean = votes.sum() / shares.sum()
    spread = np.average(np.abs(votes / shares / mean - 1) ** 2, weights=shares)
    wave = np.outer(np.conj(mean) * down, across).real
    return frequency, wave * abs(mean) ** 2 / np.mean(wave**2), spread


def _row_offsets(steps: Floats, weights: Floats) -> tuple[Floats, Floats] | None:
    """Split the rows' profile into white offsets and the sample's drift, which strips dispute."""
    sums, shares = (cell_sums(a, (a.shape[1] // _STRIPS,)) for a in (steps * weights, weights))
    total = shares.sum(axis=1, dtype=float) + 1e-9
    rises = sums.sum(axis=1) / total * (np.count_nonzero(shares, axis=1) >= _PARTS)
    errors = ((sums.T - shares.T * rises) / np.sqrt(total * (total - shares.T))).T
    if not (variance := _white_variance(np.column_stack([rises, errors])[rises != 0])):
        return None
    drift = 10 * np.sum(scipy.ndimage.gaussian_filter1d(errors, 2, axis=0) ** 2, axis=1)
    trust = (rises != 0) / (scipy.ndimage.gaussian_filter1d(drift, 4) / variance + 1e-4)
    # Over 4.4 sigma: an edge or a filament.
    jumps = np.abs(scipy.ndimage.uniform_filter1d(rises, 3))
    trust[scipy.ndimage.binary_dilation(jumps > 6.5 * np.median(jumps[rises != 0]))] = 0
    bands = [np.roll(-trust, 1), 1 + trust + np.roll(trust, 1)]
    offsets = scipy.linalg.solveh_banded(bands, np.roll(trust * rises, 1) - trust * rises)
    spectrum = scipy.fft.dct(offsets, norm="ortho")
    periodic = scipy.ndimage.uniform_filter1d(spectrum**2, 5) > 6 * variance
    extra_variance = variance * (
        scipy.ndimage.uniform_filter1d((1 + 4 * trust) ** -0.5, 3) + periodic.mean()
    )
    stripes = scipy.fft.idct(spectrum * ~periodic, norm="ortho")
    return stripes, extra_variance + np.sum(errors**2) / len(errors) / 2


def _white_variance(rises: Floats) -> float:
    """Return the variance that column 0 has beyond the others' sum at most scales and places."""
    if (n := len(rises)) < _LEAST_SIDE:
        return 0.0
    power = np.abs(scipy.fft.rfft(rises.cumsum(axis=0).T * np.hanning(n))[:, n // 4 :]) ** 2
    line, *errors = np.median(power, axis=1) / (0.375 * n * np.log(2))
    quarters = (np.median(q**2, axis=0) / 9.1 for q in np.array_split(np.diff(rises, 2, axis=0), 4))
    everywhere = all(q[0] - 1.5 * q[1:].sum() > line / 20 for q in quarters)
    return float(line - sum(errors)) * (everywhere and line > sum(errors) * (1 + 16 / n**0.5))
