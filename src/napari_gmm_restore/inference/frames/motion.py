"""Where each part of a frame lies in the frames around it.

Optical flow between two dim frames mostly follows their noise. Here each trajectory is a sum of
polynomials in time, each polynomial's field a sum of ever finer corrections, and each correction
is kept only as far as the evidence around it stands above the noise.
"""

import math
from functools import cache

import numpy as np

from ...kernels.binning import PLANE, doubled, halved
from ...kernels.cells import CELL
from ...kernels.smoothing import blur
from ...kernels.warping import LINEAR, QUICK, warp
from ...support.arrays import Floats
from ...support.conventions import SIGNIFICANT
from ...support.work import Work
from .series import Series, enlarged, local_means

# Choice: motion is measured at half the resolution, with this blur to make slopes linear.
_GUIDE_BLUR = 0.6
# Theory: the share of white noise that this blur leaves.
_BLURRED_NOISE = 1 / (4 * math.pi * _GUIDE_BLUR**2)
_LEAST_NOISE = 1.0  # Choice: even clean frames are no exact warps of each other.
_FEWEST_PIXELS = 4  # Choice: the shortest axis that has a slope.
_POLISHING_STEPS = 2  # Choice: each costs a tenth of the time.
# Choices: motion is sought in detail finer than this, which a change of light cannot fake. A jump
# must explain this share of what differs beyond the noise.
_BACKGROUND, _LEAST_SHARE = 6.0, 0.3
# Choices: the evidence for a correction is pooled over this many cells, and a little over the whole
# block. Wider pooling gains 0.02 dB, but lets a flow match frames across a cut.
_POOLING, _GLOBAL_SHARE = 1.5, 0.3
# Fitted: cells with more precision all have the same say.
_AMPLE_PRECISION = 13.0
_LARGEST_VARIANCE = 2.25  # Choice: a correction of over 1.5 cells is beyond a linear step.


def follow(series: Series, work: Work) -> Floats:
    """Return the flow to each frame, as (frames, 3, Z, Y, X) for `warp` with ``CELL``.

    Frames join two at a time, nearest first, each starting from the flow of the one before it.
    """
    tracker, lags = _Tracker(series, work), series.lags
    joining = sorted(range(len(lags)), key=lambda index: abs(lags[index]))[1:]
    pairs = [joining[at : at + 2] for at in range(0, len(joining), 2)]
    steps = [pairs[0], [], *pairs[1:], *[[]] * _POLISHING_STEPS]
    for newcomers in steps:
        if tracker.axes:
            for index in newcomers:
                tracker.admit(index)
            tracker.refine()
        work.step()
    return tracker.flows


class _Tracker:
    """Gauss-Newton steps on the flows of all frames, towards the mean of the aligned frames."""

    def __init__(self, series: Series, work: Work) -> None:
        self.work = work
        self.lags, self.own, self.z_step = series.lags, series.own, series.z_step
        self.guides = blur(halved(series.values.mean(axis=1), PLANE), _GUIDE_BLUR)
        self.known = halved(series.known.min(axis=1).astype(np.float32), PLANE)
        self.ratios = series.ratios.mean(axis=1)[:, None, None, None]
        noise = series.noise * series.factors[series.own]
        noise = noise.mean(axis=0, keepdims=True) * series.power(1.0) / len(noise)
        self.noise = halved(halved(noise, PLANE), PLANE) / 4 + np.float32(_LEAST_NOISE)
        space = self.guides.shape[1:]
        self.axes = [axis for axis, length in enumerate(space) if length >= _FEWEST_PIXELS]
        self.flows = np.zeros((len(self.lags), 3, *self.noise.shape[1:]), np.float32)
        self.members = [self.own]
        self.template, self.covered = self.guides[self.own], self.known[self.own]
        self.visible = halved(self.covered, (1, 2)) == 1

    def admit(self, index: int) -> None:
        """Start a frame's flow from its inner neighbour's, and add any jump of the stage."""
        self.flows[index] = self.flows[index - 1 if index > self.own else index + 1]
        frame, seen = self._aligned(index)
        if self.covered.any():
            noise = float(self.noise.mean() * self.ratios[index, 0, 0, 0])
            left = 2 * noise * _BLURRED_NOISE
            jump = find_jump(self.template, frame, seen * self.covered, noise, left) / [1, 2, 2]
            self.flows[index, self.axes] += jump[self.axes, None, None, None]
        else:
            self.template, self.covered = frame, seen
        self.members = sorted([*self.members, index])

    def refine(self) -> None:
        members, own = self.members, self.members.index(self.own)
        frames, seen = map(np.array, zip(*map(self._aligned, members), strict=True))
        weights = seen / self.ratios[members]
        total = weights.sum(axis=0) + 1e-6
        self.template = ((weights * frames).sum(axis=0) + 1e-6 * frames[own]) / total
        self.covered = np.minimum(total, 1) * (total > 1e-3)
        gradients = self._gradients(np.square(weights / total).sum(axis=0))
        misfit = (self.template - frames) * np.sqrt(np.minimum(weights, 1))
        misfit -= doubled(blur(halved(misfit, PLANE), _BACKGROUND), misfit.shape)
        precision = halved(gradients[:, None] * gradients, (3, 4)) * (4 / self.noise)
        evidence = halved(misfit[:, None] * gradients, (3, 4)) * (4 / self.noise)
        at = np.ix_(members, self.axes)
        evidence += np.einsum("ij...,kj...->ki...", precision, self.flows[at])
        flows = trajectories(precision, evidence, self.lags[members], self.z_step / CELL)
        self.flows[at] = self._placed(flows, own)

    def _aligned(self, index: int) -> tuple[Floats, Floats]:
        self.work.check()
        guide, known = self.guides[index], self.known[index]
        if index == self.own:
            return guide, known
        moved, inside = warp(guide[None], self.flows[index], CELL // 2, QUICK)
        if known.min() < 1:
            known = warp(known[None], self.flows[index], CELL // 2, LINEAR)[0][0]
        return moved[0], known * inside

    def _gradients(self, noise_share: Floats) -> Floats:
        """Return the template's gradient for each cell moved, faded where it is only noise."""
        gradients = np.array([np.gradient(self.template, axis=axis) for axis in self.axes])
        noise = doubled(self.noise, (1, *self.template.shape)) * noise_share * _BLURRED_NOISE
        energy = blur(np.square(gradients).sum(axis=0, keepdims=True), 1.5) + 1e-9
        gradients *= np.sqrt(np.clip(1 - noise * len(gradients) / 2 / energy, 0, 1)) * self.covered
        return np.asarray(gradients * np.array([1, 2, 2], np.float32)[self.axes, None, None, None])

    def _placed(self, flows: Floats, own: int) -> Floats:
        """Return flows from the frame itself, which its holes give no evidence of.

        There it strays from the line through its neighbours only as it does around them.
        """
        flows = flows - flows[own]
        if not self.visible.all():
            others = [index for index in range(len(flows)) if index != own]
            pair = others[(at := max(min(own - 1, len(others) - 2), 0)) : at + 2]
            line = flows[pair[0]]
            if len(pair) == 2:
                early, late = self.lags[self.members][pair]
                line = (late * line - early * flows[pair[1]]) / (late - early)
            visible = np.broadcast_to(self.visible, line.shape)
            flows[others] += (local_means(line, visible, 1.5) - line) * ~visible
        return np.asarray(flows)


def find_jump(template: Floats, frame: Floats, seen: Floats, noise: float, left: float) -> Floats:
    """Return where ``frame`` shows what ``template`` shows, in whole (Z, Y, X) pixels.

    Both are smoothed, and ``seen`` weighs the pixels that both show. ``noise`` is the variance of
    the frame before smoothing, and ``left`` that of the difference after it.
    """
    from skimage.registration import phase_cross_correlation  # slow to import

    pair, support = np.array([template, frame]), blur(seen, _BACKGROUND) + 1e-6
    fixed, moving = (pair - blur(pair * seen, _BACKGROUND) / support) * seen
    if min(fixed.std(), moving.std()) < 1e-3:
        return np.zeros(3, np.float32)
    shift = phase_cross_correlation(fixed, moving, normalization=None)[0].astype(int)
    moved = np.roll(fixed, -shift, (0, 1, 2))
    before, after = (np.square(each - moving).sum(dtype=float) for each in (fixed, moved))
    by_chance = 2 * np.sqrt(noise * np.square(fixed - moved).sum(dtype=float))
    enough = max(_LEAST_SHARE * (before - left * seen.sum()), SIGNIFICANT * by_chance)
    return np.asarray(-shift * (before - after > enough), np.float32)


def trajectories(precision: Floats, evidence: Floats, lags: Floats, z_step: float) -> Floats:
    """Solve ``precision @ flow = evidence`` for smooth flows, up to a field common to all frames.

    With D directions, ``precision`` is (D, D, Z, Y, X) and ``evidence`` (frames, D, Z, Y, X), with
    noise of covariance ``precision``. ``z_step`` is in cells.
    """
    basis = _polynomials(tuple(lags.tolist()))
    directions, space = len(precision), precision.shape[2:]
    rows = np.concatenate([precision, np.tensordot(basis.T, evidence, 1)])
    levels = [rows.reshape(-1, *space)]
    while max(space := levels[-1].shape[1:]) > 1:
        flat = z_step > 1.5 and max(space[1:]) > 1
        axes = [axis for axis in ((2, 3) if flat else (1, 2, 3)) if space[axis - 1] > 1]
        levels.append(halved(levels[-1], axes) * 2 ** len(axes))
        z_step /= 2 if flat else 1
    flow = np.zeros((len(basis.T), directions, 1, 1, 1), np.float32)
    for level in reversed(levels):
        space = level.shape[1:]
        # A Gaussian window holds 4 pi cells' worth of evidence, if there are that many.
        cells = math.prod(min(n, math.sqrt(4 * math.pi)) for n in space[1:])
        pooled = (blur(level, 1.0) * np.float32(cells)).reshape(-1, directions, *space)
        flow = enlarged(flow, space)
        flow += _correction(pooled[:directions], pooled[directions:], flow)
    return np.tensordot(basis, flow, 1)


@cache
def _polynomials(lags: tuple[float, ...]) -> Floats:
    """Return orthonormal polynomials of rising degree as columns, without the constant."""
    powers = np.vander(np.array(lags) / np.ptp(lags), increasing=True)
    return np.asarray(np.linalg.qr(powers)[0][:, 1:], np.float32)


def _correction(precision: Floats, evidence: Floats, flow: Floats) -> Floats:
    """Return the Wiener estimate of what ``flow`` lacks, under a prior fitted to the evidence."""
    strengths, axes = _principal(precision)
    left = evidence - np.einsum("ij...,kj...->ki...", precision, flow)
    along = np.einsum("ij...,ki...->kj...", axes, left)
    say = 1 / (1 + strengths / _AMPLE_PRECISION) ** 2
    surplus = ((along**2 - strengths) * say).sum(axis=1)
    support = (strengths**2 * say).sum(axis=0, keepdims=True)
    surplus, support = (
        blur(part, _POOLING) + _GLOBAL_SHARE * part.mean(axis=(1, 2, 3), keepdims=True)
        for part in (surplus, support)
    )
    drift = surplus[0].size == 1  # the whole block may move any distance
    prior = np.clip(surplus / (support + 1e-9), 0, 1e6 if drift else _LARGEST_VARIANCE)[:, None]
    return np.asarray(
        np.einsum("ij...,kj...->ki...", axes, along * prior / (1 + strengths * prior))
    )


def _principal(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of (D, D, ...) matrices, as `numpy.linalg.eigh`."""
    if len(matrices) == 2:  # twenty times faster
        (a, b), (_, c) = matrices
        angle, spread = np.arctan2(2 * b, a - c) / 2, np.hypot((a - c) / 2, b)
        cos, sin = np.cos(angle), np.sin(angle)
        values = np.array([(a + c) / 2 - spread, (a + c) / 2 + spread])
        return np.maximum(values, 0), np.array([[-sin, cos], [cos, sin]])
    values, vectors = np.linalg.eigh(np.moveaxis(matrices, (0, 1), (-2, -1)))
    return np.maximum(np.moveaxis(values, -1, 0), 0), np.moveaxis(vectors, (-2, -1), (0, 1))
