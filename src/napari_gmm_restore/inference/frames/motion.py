"""Where each part of a frame lies in the frames around it."""

import math

import numpy as np
from scipy import ndimage

from ...arrays import Flags, Floats
from ...kernels.binning import doubled, halved
from ...kernels.smoothing import blur
from ...measurement.holes import painted_part
from ...work import Work
from .drift import find_jump
from .series import Series
from .spreading import local_means
from .trajectories import trajectories
from .warping import LINEAR, QUICK, warp

# Motion is measured on guides of half the resolution, and kept for cells of this many pixels.
CELL = 4
_PLANE = (2, 3)
_GUIDE_BLUR = 0.6
_BLURRED_NOISE = 1 / (4 * math.pi * _GUIDE_BLUR**2)
_LEAST_NOISE = 1.0  # on the scale of 0 to 255: even clean frames are no exact warps of each other
_FEWEST_PIXELS = 4  # along an axis, to measure motion along it
_BACKGROUND = 5.0  # in cells: wider differences are changes of brightness
_MOMENTUM = 0.8  # the share of its speed that a trajectory is expected to keep
_DISTRUST = 0.5  # how fast a frame loses its say where it differs
_POLISHING_STEPS = 2


def follow(series: Series, work: Work) -> Floats:
    """Return the flow to each frame, as (frames, 3, Z, Y, X) for `warp` with ``CELL``.

    Frames join two at a time, nearest first, each starting where the ones before it were heading.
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
        work.advance(1 / len(steps))
    return tracker.flows


class _Tracker:
    """Gauss-Newton steps on the flows of all frames, towards the mean of the aligned frames."""

    def __init__(self, series: Series, work: Work) -> None:
        self.work = work
        self.lags, self.own, self.z_step = series.lags, series.own, series.z_step
        self.guides = blur(halved(series.values.mean(axis=1), _PLANE), _GUIDE_BLUR)
        self.known = np.array([_trusted(known) for known in series.known])
        self.ratios = series.ratios.mean(axis=1)[:, None, None, None]
        noise = series.noise * series.factors[series.own]
        noise = noise.mean(axis=0, keepdims=True) * series.power(1.0) / len(noise)
        self.noise = halved(halved(noise, _PLANE), _PLANE) / 4 + np.float32(_LEAST_NOISE)
        space = self.guides.shape[1:]
        self.axes = [axis for axis, length in enumerate(space) if length >= _FEWEST_PIXELS]
        self.flows = np.zeros((len(self.lags), 3, *self.noise.shape[1:]), np.float32)
        self.jumps = np.zeros((len(self.lags), 3, 1, 1, 1), np.float32)
        self.members = [self.own]
        self.template, self.covered = self.guides[self.own], self.known[self.own]
        self.visible = halved(self.covered, (1, 2)) == 1

    def admit(self, index: int) -> None:
        """Start a frame's flow from its inner neighbour's, and add any jump of the stage."""
        step = 1 if index > self.own else -1
        last, before = index - step, index - 2 * step
        self.flows[index], self.jumps[index] = self.flows[last], self.jumps[last]
        if last != self.own:
            steady = self.flows[[last, before]] - self.jumps[[last, before]]
            self.flows[index] += _MOMENTUM * (steady[0] - steady[1])
        frame, seen = self._aligned(index)
        if self.covered.any():
            noise = float(self.noise.mean() * self.ratios[index, 0, 0, 0])
            left = 2 * noise * _BLURRED_NOISE
            jump = find_jump(self.template, frame, seen * self.covered, noise, left) / [1, 2, 2]
            for each in (self.flows, self.jumps):
                each[index, self.axes] += jump[self.axes, None, None, None]
        else:
            self.template, self.covered = frame, seen
        self.members = sorted([*self.members, index])

    def refine(self) -> None:
        members, own = self.members, self.members.index(self.own)
        frames, seen = map(np.array, zip(*map(self._aligned, members), strict=True))
        weights = self._weights(frames, seen, own)
        total = weights.sum(axis=0) + 1e-6
        self.template = ((weights * frames).sum(axis=0) + 1e-6 * frames[own]) / total
        self.covered = np.minimum(total, 1) * (total > 1e-3)
        slopes = self._slopes(np.square(weights / total).sum(axis=0))

        misfit = (self.template - frames) * np.sqrt(np.minimum(weights, 1))
        misfit -= doubled(blur(halved(misfit, _PLANE), _BACKGROUND), misfit.shape)
        precision = halved(slopes[:, None] * slopes, (3, 4)) * (4 / self.noise)
        evidence = halved(misfit[:, None] * slopes, (3, 4)) * (4 / self.noise)
        at = np.ix_(members, self.axes)
        evidence += np.einsum("ij...,kj...->ki...", precision, self.flows[at])
        flows = trajectories(precision, evidence, self.lags[members], self.z_step / CELL)
        self.flows[at] = self._placed(flows, own)

    def _aligned(self, index: int) -> tuple[Floats, Floats]:
        self.work.advance(0)
        guide, known = self.guides[index], self.known[index]
        if index == self.own:
            return guide, known
        moved, inside = warp(guide[None], self.flows[index], CELL // 2, QUICK)
        if known.min() < 1:
            known = warp(known[None], self.flows[index], CELL // 2, LINEAR)[0][0]
        return moved[0], known * inside

    def _weights(self, frames: Floats, seen: Floats, own: int) -> Floats:
        """Discount what differs from the frame by more than noise or a small shift explains."""
        plain = (seen * frames).sum(axis=0) / (seen.sum(axis=0) + 1e-6)
        reference = plain + seen[own] * (frames[own] - plain)
        steep = sum(np.gradient(reference, axis=axis) ** 2 for axis in self.axes)
        ratios = self.ratios[self.members]
        energy = blur(halved(seen * (frames - reference) ** 2, _PLANE), 1.25)
        usual = (1 + ratios) * _BLURRED_NOISE * self.noise
        usual = usual + 0.5 * blur(halved(np.asarray(steep)[None], _PLANE), 1.25)
        trust = 1 / (1 + _DISTRUST * np.maximum(energy / usual - 1, 0)) / ratios
        return np.asarray(seen * doubled(trust, frames.shape))

    def _slopes(self, noise_share: Floats) -> Floats:
        """Return the template's gradient for each cell moved, faded where it is only noise."""
        slopes = np.array([np.gradient(self.template, axis=axis) for axis in self.axes])
        noise = doubled(self.noise, (1, *self.template.shape)) * noise_share * _BLURRED_NOISE
        energy = blur(np.square(slopes).sum(axis=0, keepdims=True), 1.5) + 1e-9
        slopes *= np.sqrt(np.clip(1 - noise * len(slopes) / 2 / energy, 0, 1)) * self.covered
        return np.asarray(slopes * np.array([1, 2, 2], np.float32)[self.axes, None, None, None])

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


def _trusted(known: Flags) -> Floats:
    """Return where a guide shows data, and nothing of the smooth fill of a painted hole."""
    missing = np.asarray(~known.all(axis=0))
    if missing.all() or not missing.any():
        return np.asarray(halved((~missing).astype(np.float32), (1, 2)))
    paint = halved(painted_part(missing).astype(np.float32), (1, 2))
    return np.asarray(ndimage.maximum_filter(paint, (1, 5, 5)) == 0, np.float32)
