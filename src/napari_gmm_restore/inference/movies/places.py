"""A Gaussian for each place of a registered movie, with the frames there as its members.

The covariance of a window keeps the few directions that stand above what noise alone would show
(Veraart et al. 2016). Each is a component: a footprint in space, times a trace in time (Buchanan et
al. 2018). Traces are denoised, and footprints are then fitted to them again and shrunk, twice over.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...kernels.footprints import add_footprints
from ...kernels.reduced import cosines_of
from ...measurement.noise.model import NoiseModel
from ...measurement.noise.spectrum import patch_correlation
from ...support.arrays import Flags, Floats, Ints
from ...support.work import Work
from .traces import bridged, denoised

# Choices: a window's side, and the cosines kept along each axis. Finer ones hold little but noise.
# A window has at most so many components, which bounds the memory.
SIDE, ORDERS, _MOST_COMPONENTS = 16, 13, 16
STEPS = (8, 5, 4)  # Choices: between windows, for each quality. Closer ones average out more error.
# Choices, from trials on simulated movies: a component's singular value over
# the largest of noise, and the multiple of its noise that a footprint's coefficient loses.
EDGE, SHRINKAGE = 1.1, 1.5
_LEAST_WEIGHT = 0.1  # Choice: frequencies that weigh less are left out of the search.
_SAMPLED_WINDOWS = 6  # Choice: along each axis. They show the spectra of the whole movie.
_MOST_REGAINED = 1.2  # Choice: a footprint that has lost more is mostly noise.
_SUDDEN = 2  # Choice: what the frames this far before and after do not show is sudden.
_TURNS = 6  # Choice: more steps of the rotation change little.
_GAPPED = 0.05  # Choice: a frame that lacks less of a window than this counts as whole.


class Components(NamedTuple):
    """``corners`` is (n, 2), ``footprints`` (n, rows, columns), and ``traces`` (n, frames)."""

    corners: Ints
    footprints: Floats
    footprint_errors: Floats
    traces: Floats
    trace_errors: Floats


@dataclass(frozen=True, eq=False)
class LocalPca:
    """``cover`` is the sum of the tapers of all windows at each pixel."""

    strips: list[Components]
    taper: Floats
    cover: Floats

    @classmethod
    def learn(
        cls, movie: Floats, known: Flags, search: SignalBands, step: int, work: Work
    ) -> LocalPca:
        """The (frames, Y, X) ``movie`` has a mean of 0 and even noise, and is 0 where not known."""
        rows, columns = search.down.shape[1], search.across.shape[1]
        tops, lefts = _starts(movie.shape[1], rows, step), _starts(movie.shape[2], columns, step)
        taper = np.sqrt(
            np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in (rows, columns)))
        )
        cover = np.zeros(movie.shape[1:], np.float32)
        for top in tops:
            for left in lefts:
                cover[top : top + rows, left : left + columns] += taper

        def learn_strip(top: int) -> Components | None:
            span = np.s_[:, top : top + rows]
            return _components(movie[span], ~known[span], top, lefts, search)

        strips = [strip for strip in work.map(learn_strip, tops) if strip is not None]
        return cls(strips, taper.astype(np.float32), cover)

    def frame(self, index: int) -> Floats:
        """Return a frame without its noise, the variance of that, and its sudden part."""
        maps = np.zeros((3, *self.cover.shape), np.float32)
        for own in self.strips:
            lags = [lag for lag in (-_SUDDEN, _SUDDEN) if 0 <= index + lag < own.traces.shape[1]]
            heights, errors = own.traces[:, index].copy(), own.trace_errors[:, index].copy()
            sudden = heights - own.traces[:, np.add(lags, index)].mean(axis=1)
            shapes = own.footprints, own.footprint_errors, own.corners, self.taper
            add_footprints(*shapes, heights, errors, sudden, maps)
        return maps / self.cover


@dataclass(frozen=True, eq=False)
class SignalBands:
    """Where in space and time a movie's changes stand out of its noise. All windows share it.

    Attributes
    ----------
    down, across
        The cosines along Y and X, one a row.
    noise
        The sigma of each coefficient of a window.
    in_space, in_time
        A weight for each coefficient, and weighted cosines along time, one a column.
    edge
        The largest singular value of noise under these weights.
    level
        The variance that comes and goes from frame to frame, over that of the noise model.
    """

    down: Floats
    across: Floats
    noise: Floats
    in_space: Floats
    in_time: Floats
    edge: float
    level: float

    @classmethod
    def fit(cls, movie: Floats, known: Flags, model: NoiseModel) -> SignalBands:
        frames, rows, columns = len(movie), *(min(n, SIDE) for n in movie.shape[1:])
        down, across = (cosines_of(n)[:ORDERS].astype(np.float32) for n in (rows, columns))
        basis = np.kron(down, across)
        in_time: Floats = cosines_of(frames).T.astype(np.float32)
        colour = np.sum(basis @ patch_correlation(model, rows, columns) * basis, axis=1)
        tops, lefts = (
            np.unique(np.linspace(0, length - n, _SAMPLED_WINDOWS).astype(int))
            for length, n in zip(movie.shape[1:], (rows, columns), strict=True)
        )
        windows = [np.s_[:, y : y + rows, x : x + columns] for y in tops for x in lefts]
        power = sum((basis @ movie[at].reshape(frames, -1).T @ in_time) ** 2 for at in windows)
        power = power / colour[:, None] / max(sum(known[at].mean() for at in windows), 1e-9)
        level = float(np.median(power[:, frames // 2 :].mean(axis=1)))
        excess = power / max(level, 1e-9) - 1

        # Each spectrum is read through the other, since noise would swamp a plain mean.
        rings = np.hypot(*np.indices((len(down), len(across)))).round().astype(int).ravel()
        in_space = np.exp(-((rings / (SIDE / 2)) ** 2))
        for _ in range(2):
            along = scipy.ndimage.gaussian_filter1d(in_space**2 * (rings > 0) @ excess, 4)
            weights = _matched(along, frames // 16)
            by_ring = np.bincount(rings, excess @ weights**2) / np.bincount(rings)
            in_space = _matched(by_ring, SIDE // 4)[rings]
        in_time = (in_time * weights)[:, weights > 0]
        chance = np.random.default_rng(0).standard_normal((4, len(in_space), frames)) @ in_time
        edge = float(np.linalg.norm(in_space[:, None] * chance, 2, (1, 2)).mean())
        noise = np.sqrt(colour * level).astype("f4")
        return cls(down, across, noise, in_space.astype("f4"), in_time.astype("f4"), edge, level)

    def directions(self, window: Floats) -> Floats:
        """Return orthonormal footprints, one a row, given a window's (coefficients, frames)."""
        kept = self.in_space > 0
        weighted = window[kept] @ self.in_time * self.in_space[kept, None]
        is_tall = weighted.shape[0] > weighted.shape[1]  # the smaller product is quicker to solve
        product = weighted.T @ weighted if is_tall else weighted @ weighted.T
        _, vectors = scipy.linalg.eigh(product, subset_by_value=((EDGE * self.edge) ** 2, np.inf))
        vectors = vectors[:, ::-1][:, :_MOST_COMPONENTS]
        found = np.zeros((len(kept), vectors.shape[1]), np.float32)
        found[kept] = self.in_space[kept, None] * (weighted @ vectors if is_tall else vectors)
        return np.asarray(np.linalg.qr(found)[0].T)

    def pixels(self, coefficients: Floats) -> Floats:
        """Turn rows of coefficients into windows."""
        squares = (coefficients * self.noise).reshape(-1, len(self.down), len(self.across))
        return np.asarray(self.down.T @ squares @ self.across)

    def coefficients(self, windows: Floats) -> Floats:
        return (self.down @ windows @ self.across.T).reshape(len(windows), -1) / self.noise


def _matched(power: Floats, flat: int) -> Floats:
    """Return weights that follow a falling spectrum's amplitude, and are 1 up to ``flat``."""
    falling = np.maximum.accumulate(power[::-1])[::-1].clip(0) + 1e-12
    weights = np.sqrt(falling / falling[min(flat, len(power) - 1)]).clip(max=1)
    return np.asarray(weights * (weights > _LEAST_WEIGHT))


def _starts(length: int, side: int, step: int) -> list[int]:
    return [*range(0, length - side, step), length - side]


class _Window(NamedTuple):
    """``values`` is (coefficients, frames), and ``gaps`` (frames, Y, X) unless it is whole."""

    left: int
    values: Floats
    gaps: Flags | None
    directions: Floats


def _components(
    strip: Floats, missing: Flags, top: int, lefts: list[int], search: SignalBands
) -> Components | None:
    """Learn a row of windows. A first fit shows the cells, along which the second one looks."""
    frames, side = len(strip), search.across.shape[1]
    by_column = np.ascontiguousarray((search.down @ strip).transpose(1, 2, 0))
    lacking, windows = missing.mean(axis=1) if missing.any() else None, []
    for left in lefts:
        span = slice(left, left + side)
        values = (search.across @ by_column[:, span]).reshape(-1, frames) / search.noise[:, None]
        is_whole = lacking is None or lacking[:, span].mean(axis=1).max() <= _GAPPED
        if len(directions := search.directions(values)):
            windows.append(
                _Window(left, values, None if is_whole else missing[..., span], directions)
            )
    if not windows:
        return None
    counts = [len(window.directions) for window in windows]
    footprints, _, traces, _ = _fitted(windows, search)
    each = (np.split(array, np.cumsum(counts)[:-1]) for array in (footprints, traces))
    windows = [w._replace(directions=_apart(*own)) for w, *own in zip(windows, *each, strict=True)]
    footprints, *others = _fitted(windows, search)
    corners = np.repeat([(top, window.left) for window in windows], counts, axis=0)
    return Components(corners, search.pixels(footprints), *others)


def _fitted(windows: list[_Window], search: SignalBands) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the coefficients of footprints, their error in a pixel, the traces, and theirs."""
    raw: list[Floats] = [window.directions @ window.values for window in windows]
    seen = {}
    for number, window in enumerate(windows):
        if window.gaps is not None:
            shares = search.pixels(window.directions) ** 2
            shares /= shares.sum(axis=(1, 2), keepdims=True)
            seen[number] = 1 - np.tensordot(shares, window.gaps, ((1, 2), (1, 2)))
            raw[number] = bridged(raw[number], seen[number])
    traces, errors = (each.copy() for each in denoised(np.concatenate(raw)))  # quicker as one
    footprints, noise, end = [], [], 0
    for number, (_, values, gaps, directions) in enumerate(windows):
        own = slice(end, end := end + len(directions))
        if gaps is not None:  # what the frames lack is taken from the directions
            guess = np.tensordot(traces[own].T, search.pixels(directions), 1)
            values = values + search.coefficients(guess * gaps).T
            errors[own] += _bridging_error(traces[own], seen[number])
        ridge = 0.01 * np.eye(len(directions), dtype=np.float32)
        inverse = np.linalg.inv(traces[own] @ traces[own].T + ridge)
        footprints.append(inverse @ (traces[own] @ values.T))
        noise.append(np.diag(inverse))
    return *_shrunk(np.concatenate(footprints), np.concatenate(noise), search), traces, errors


def _apart(footprints: Floats, traces: Floats) -> Floats:
    """Return orthonormal directions in which the traces jump seldom and far (Kaiser's varimax).

    A spike then falls on one trace, where it stands out, and is not spread faintly over all.
    """
    basis, mixing = np.linalg.qr(footprints.T)
    jumps, turn = np.diff(mixing @ traces), np.eye(len(traces), dtype=np.float32)
    for _ in range(_TURNS * (len(traces) > 1)):
        squares = (turned := turn @ jumps) ** 2
        left, _, right = np.linalg.svd(turned * (squares - squares.mean(1)[:, None]) @ jumps.T)
        turn = left @ right
    return np.asarray(turn @ basis.T)


def _bridging_error(traces: Floats, seen: Floats) -> Floats:
    """A gap errs by a usual step where there are frames beside it, and else by the whole trace."""
    near = scipy.ndimage.gaussian_filter1d(seen, 1.0)
    step = np.mean(np.diff(traces) ** 2, axis=1, keepdims=True)
    return np.asarray((1 - seen) ** 2 * (step + (1 - near) ** 2 * traces.var(1, keepdims=True)))


def _shrunk(footprints: Floats, noise: Floats, search: SignalBands) -> tuple[Floats, Floats]:
    """Wiener-filter coefficients by the power around each. Also return a pixel's error."""
    squares = footprints.reshape(-1, len(search.down), len(search.across)) ** 2
    power = scipy.ndimage.gaussian_filter(squares, 1.2, axes=(1, 2)).reshape(footprints.shape)
    gains = (1 - SHRINKAGE * noise[:, None] / (power + 1e-20)).clip(0)
    # That would lower every transient, so each footprint gets its strength back.
    signal = (power - noise[:, None]) * (gains > 0) + 1e-20
    gains *= np.minimum(signal.sum(1) / ((gains * signal).sum(1) + 1e-30), _MOST_REGAINED)[:, None]
    pixels = search.down.shape[1] * search.across.shape[1]
    return footprints * gains, noise * (gains @ search.noise**2) / pixels
