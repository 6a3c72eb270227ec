"""Where each frame of a movie lies on their mean, as a whole and part by part.

A dim frame says little of its place, and a shift that follows its noise would blur the mean. So
whole pixels are weighed by how the other frames moved, and fractions are denoised along time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ...kernels.binning import cell_sums
from ...kernels.smoothing import blur
from ...kernels.warping import LINEAR, SHARP, warp
from ...support.arrays import Flags, Floats, Ints, Region, Shape
from ...support.work import Work
from .traces import denoised

_CELL = 32  # Choice: in pixels. Parts of a frame that are this far apart may move differently.
# Choices: the detail that frames are matched by. Finer detail is mostly noise or the camera's own,
# and coarser detail changes with the light.
_FINE, _COARSE = 0.7, 5.0
WINDOW = 256  # Choice: the middle of a frame is enough to find whole pixels.
_FARTHEST = 0.25  # Choice: of that window.
_MEMBERS = (0.12, 0.5, 1.0)  # Choices: the share of the frames in the mean, round by round.
_RARE = 1e-4  # Choice: the chance that a frame jumps to where no other lies.
_STILL = 1 / 32  # Theory: resampling knows no finer step, in pixels.


@dataclass(frozen=True, eq=False)
class Motion:
    """Frames of ``shape`` lie on a common canvas at whole ``corners``, once resampled.

    ``flows`` is (frames, 2, cells down, cells across): how far each part has moved besides.
    """

    shape: Shape
    corners: Ints
    flows: Floats

    @classmethod
    def find(cls, frames: Floats, work: Work) -> Motion:
        """The frames have NaN where they are not known."""
        moves, shape = _whole_pixels(frames, work), frames[0].shape
        still = np.zeros((len(frames), 2, *(-(-np.array(shape) // _CELL))), np.float32)
        coarse = cls(shape, moves.max(axis=0) - moves, still)
        return cls(shape, coarse.corners, _fractions(frames, coarse, work))

    @property
    def canvas(self) -> Shape:
        return tuple((self.corners.max(axis=0) + self.shape).tolist())

    @property
    def shifts(self) -> Floats:
        """How far the specimen has moved along Y and X in each frame, from some origin."""
        return np.asarray(self.flows.mean(axis=(2, 3)) - self.corners)

    def box(self, index: int) -> Region:
        """Return a frame's place on the canvas."""
        return tuple(slice(c, c + n) for c, n in zip(self.corners[index], self.shape, strict=True))

    def registered(self, index: int, frame: Floats) -> tuple[Floats, Flags]:
        """Return a frame as it lies in its `box`, and where that is known."""
        known = np.isfinite(frame)
        if (flow := self._flow(index)) is None or not known.any():
            return np.nan_to_num(frame), known
        if not known.all():  # the taps must find something plausible in a hole
            near = blur(np.nan_to_num(frame), 2.0) / (blur(known, 2.0) + 1e-6)
            frame = np.where(known, frame, near)
            known = warp(known[None, None], flow, _CELL, LINEAR)[0][0, 0] > 0.5
        moved, inside = warp(frame[None, None], flow, _CELL, SHARP)
        return moved[0, 0], known & inside[0]

    def as_recorded(self, index: int, image: Floats, *others: Floats) -> Floats:
        """Return maps of the canvas on a frame's own grid. Only the first needs to stay sharp."""
        cut = np.array([each[self.box(index)] for each in (image, *others)])
        if (flow := self._flow(index)) is not None:
            cut[0] = warp(cut[:1, None], -flow, _CELL, SHARP)[0][0, 0]
            cut[1:] = warp(cut[1:, None], -flow, _CELL, LINEAR)[0][:, 0]
        return cut

    def _flow(self, index: int) -> Floats | None:
        if abs(self.flows[index]).max() < _STILL:
            return None
        return np.pad(self.flows[index, :, None], [(1, 0), (0, 0), (0, 0), (0, 0)]) / _CELL


def frame_detail(frame: Floats) -> Floats:
    """It is 0 where the frame is not known."""
    known = np.isfinite(frame)
    if known.all():
        return np.asarray(frame - blur(frame, _COARSE))
    values = np.nan_to_num(frame)
    return np.asarray((values - blur(values, _COARSE) / (blur(known, _COARSE) + 1e-6)) * known)


def _whole_pixels(frames: Floats, work: Work) -> Ints:
    """Return the move that is most probable for each frame, given those of all."""
    middle = tuple(slice(max(n - WINDOW, 0) // 2, (n + WINDOW) // 2) for n in frames[0].shape)
    details = np.array([frame_detail(frame[middle]) for frame in frames])
    reach = (np.array(details.shape[1:]) * _FARTHEST).astype(int)
    shape = [scipy.fft.next_fast_len(int(n), real=True) for n in details.shape[1:] + reach]
    noise = max(float(details.var()), 1e-12)
    spectra = scipy.fft.rfft2(details, shape)
    down, across = scipy.fft.fftfreq(shape[0])[:, None], scipy.fft.rfftfreq(shape[1])
    smoothing = np.exp(-2 * (np.pi * _FINE) ** 2 * (down**2 + across**2)).astype(np.float32)
    lags = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1)
    moves = np.zeros((len(frames), 2), int)

    def turn(move: Ints) -> Floats:
        rows, columns = np.exp(2j * np.pi * move[0] * down), np.exp(2j * np.pi * move[1] * across)
        return np.asarray(rows.astype("c8") * columns.astype("c8"))

    def likelihood(index: int) -> Floats:
        own = spectra[index] * turn(moves[index]) if index in members else 0
        others = (total - own) * (smoothing / len(members))
        return np.asarray(scipy.fft.irfft2(spectra[index] * others.conj(), shape)[*lags])

    # A drift would blur the mean of all frames, so it grows from those in the middle.
    recorded = np.flatnonzero(spectra.any(axis=(1, 2)))
    for share in _MEMBERS:
        skipped = int(len(recorded) * (1 - share) / 2)
        members = set(recorded[skipped : len(recorded) - skipped].tolist()) or {0}
        total = sum(spectra[index] * turn(moves[index]) for index in sorted(members))
        logs = np.array(work.map(likelihood, range(len(frames)))) / noise
        # The mean has noise too. What its members do not share of it says nothing of their place.
        shared = np.mean([logs[n, (moves[n] == lags.T).all(axis=1)] for n in sorted(members)])
        whole = scipy.fft.irfft2(abs(total / len(members)) ** 2 * smoothing, shape)[0, 0] / noise
        logs *= np.clip(shared / (whole + 1e-12), 0, 1)
        odds = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(-60))
        prior = np.where(lags.any(axis=0), 1 / lags.shape[1], 1).astype(np.float32)  # still, or not
        for _ in range(8):  # the mean of the posteriors is the next prior
            prior = prior * ((1 / (odds @ prior)) @ odds) / len(frames) + _RARE / len(prior)
        moves = lags.T[np.argmax(odds * prior, axis=1)]
    return moves


def _fractions(frames: Floats, coarse: Motion, work: Work) -> Floats:
    """Take a Gauss-Newton step from the whole pixels. Pixels that change count for little."""
    sums = np.zeros((3, *coarse.canvas), np.float32)
    for index, frame in enumerate(frames):
        detail = frame_detail(frame)
        sums[:, *coarse.box(index)] += np.isfinite(frame), detail, detail**2
    counts = np.maximum(sums[0], 1)
    mean = sums[1] / counts
    variance = blur(sums[2] - sums[1] * mean, 1.0).clip(0) / blur(counts, 1.0)
    variance += 0.01 * variance.mean() + 1e-6 * mean.var() + 1e-12
    smooth = blur(mean, _FINE)
    gradients, true_gradients = (
        np.array(
            [
                scipy.ndimage.correlate1d(each, np.array([1, -8, 0, 8, -1]) / 12, axis)
                for axis in (0, 1)
            ]
        )
        for each in (smooth, mean)
    )
    weighted = gradients / variance
    maps = np.concatenate([weighted * true_gradients, weighted * gradients])

    def measure(index: int) -> Floats:
        box, frame = coarse.box(index), frames[index]
        terms = np.concatenate(
            [weighted[:, *box] * (mean[box] - frame_detail(frame)), maps[:, *box]]
        )
        return cell_sums(terms * np.isfinite(frame), (_CELL, _CELL))

    # Each is (2, cells down, cells across, frames). The evidence is the shift times its response.
    each = np.stack(work.map(measure, range(len(frames))), axis=-1)
    evidence, response, noise = each.reshape(3, 2, *each.shape[1:])

    def shift(evidence: Floats, response: Floats, noise: Floats) -> Floats:
        sigma = np.sqrt(noise) + 1e-9
        scores = denoised(evidence / sigma)[0]
        # A part without detail stays where it is: this prior has a sigma of a pixel.
        return np.asarray(scores * sigma * response / (response**2 + sigma**2))

    rigid = shift(*(each.sum(axis=(1, 2), keepdims=True) for each in (evidence, response, noise)))

    def pooled(values: Floats, power: int = 1) -> Floats:
        for axis in (1, 2):
            taps = np.array([0.5, 1, 0.5]) ** power
            values = scipy.ndimage.correlate1d(values, taps, axis, mode="constant")
        return values

    # Each step takes what the one before has left: the frame, a part with its neighbours, a part.
    flows = rigid + shift(pooled(evidence - rigid * response), pooled(response), pooled(noise, 2))
    flows += shift(evidence - flows * response, response, noise)
    return np.moveaxis(flows, -1, 0).astype(np.float32)
