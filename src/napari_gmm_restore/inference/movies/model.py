"""One slice through hundreds of frames: its motion, a still picture, and the changes of places."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.smoothing import blur
from ...measurement.holes import smooth_fill
from ...measurement.noise.spectrum import passed_variance
from ...measurement.observed import Measurement, Solution
from ...support.arrays import Flags, Floats, Shape
from ...support.conventions import NEARBY
from ...support.work import Work
from ..frames.series import local_means
from ..frames.sharing import with_common_noise
from ..solvers.solver import Solver
from .places import STEPS, LocalPca, SignalBands
from .registration import Motion

# Choice: with less than this share of the noise between them, frames are copies or running means.
_INDEPENDENT = 0.6
_LEAST_NOISE = 1e-4  # Choice: it keeps ratios finite in the dark.
_HIDDEN = 0.002  # Choice: the variance of changes that the noise hides, as a share of it.
# Choices: what the model leaves over is read through this blur, in one frame of so many.
_LEFT_OVER_BLUR, _EVERY = 1.0, 8
_FOLLOWED = 0.4  # Choice: the usual share of the mean frame's noise that its restoration follows.
_CHANCE = 1.15  # Choice: of the noise. So many frames show this much by chance.


@dataclass(frozen=True, eq=False)
class MovieModel:
    """The maps lie on the canvas of the ``motion``.

    ``sigma`` times a frame's ``gain`` is the noise by which the ``places`` were evened out. There
    are no places if the frames have much of their noise in common.
    """

    motion: Motion
    still: Floats
    still_variance: Floats
    sigma: Floats
    gains: Floats
    places: LocalPca | None

    @classmethod
    def learn(
        cls, frames: Iterable[Measurement | None], shape: Shape, solver: Solver, work: Work
    ) -> MovieModel | None:
        """Take each frame of a (frames, Y, X) movie, or None for one without data."""
        values, noises, usual = _gathered(frames, shape)
        if usual is None:
            return None
        motion = Motion.find(values, work)
        movie, known = _on_canvas(values, motion)
        del values
        counts = known.sum(axis=0, dtype=np.float32)
        mean = movie.sum(axis=0) / np.maximum(counts, 1)
        still = _still(usual, mean, counts, motion, solver, work)
        sigma = np.sqrt(_noise(usual, blur(still.image, 0.5), motion))
        gains = np.sqrt(noises / noises.mean())
        for frame, seen, gain in zip(movie, known, gains, strict=True):
            frame[:] = (frame - mean) * seen / (sigma * gain)

        search = SignalBands.fit(movie, known, usual.noise[0])
        places, variance = None, still.variance[0, 0]
        if search.level > _INDEPENDENT:
            settings = solver.denoiser.settings
            search = replace(search, noise=search.noise * max(settings.strength, 1))
            places = LocalPca.learn(movie, known, search, STEPS[settings.effort], work)
            variance = variance + (_missed(movie, known, places, usual) + _HIDDEN) * sigma**2
        return cls(motion, still.image[0, 0], variance, sigma, gains, places)

    def with_noise_alone(self) -> MovieModel:
        """Return the model with only the variance that comes of following the noise."""
        return replace(self, still_variance=_FOLLOWED * self.sigma**2 / len(self.gains))

    def frame(self, index: int) -> Floats:
        """Return a frame without its noise, the variance of that, and its sudden part."""
        assert self.places
        (change, error, sudden), sigma = self.places.frame(index), self.sigma * self.gains[index]
        maps = [self.still + sigma * change, self.still_variance + sigma**2 * error, sigma * sudden]
        return self.motion.as_recorded(index, *maps)


def _gathered(
    frames: Iterable[Measurement | None], shape: Shape
) -> tuple[Floats, Floats, Measurement | None]:
    """Return frames with NaN where not known, the mean noise of each, and the fullest of them."""
    values, noises = np.full(shape, np.nan, np.float32), np.full(shape[0], np.nan, np.float32)
    usual, most = None, 0
    for index, frame in enumerate(frames):
        if frame and (count := int(np.count_nonzero(frame.known))):
            np.copyto(values[index], frame.values[0, 0], where=frame.known[0, 0])
            noises[index] = frame.noise_variance(frame.values).mean() + _LEAST_NOISE
            usual, most = (frame, count) if count > most else (usual, most)
    return values, np.nan_to_num(noises, nan=float(np.nanmean(noises)) if usual else 1), usual


def _on_canvas(frames: Floats, motion: Motion) -> tuple[Floats, Flags]:
    shape = len(frames), *motion.canvas
    movie, known = np.zeros(shape, np.float32), np.zeros(shape, bool)
    for index, recorded in enumerate(frames):
        frame, seen = motion.registered(index, recorded)
        movie[index][motion.box(index)], known[index][motion.box(index)] = frame * seen, seen
    return movie, known


def _field(usual: Measurement, motion: Motion) -> Floats:
    """Return a frame's noise field on the canvas."""
    if usual.noise_field is None:
        return np.ones((1, 1, *motion.canvas), np.float32)
    spare = np.subtract(motion.canvas, motion.shape)
    margins = [(0, 0), (0, 0), *((n // 2, n - n // 2) for n in spare)]
    return np.pad(blur(usual.noise_field, NEARBY), margins, "edge")


def _noise(usual: Measurement, level: Floats, motion: Motion) -> Floats:
    variance = replace(usual, noise_field=_field(usual, motion)).noise_variance(level)[0, 0]
    return np.asarray(variance + 0.02 * variance.mean() + _LEAST_NOISE)


def _still(
    usual: Measurement, mean: Floats, counts: Floats, motion: Motion, solver: Solver, work: Work
) -> Solution:
    """Restore the mean frame, and fill what no frame shows."""
    known, values, alone = counts[None, None] > 0, mean[None, None], _field(usual, motion)
    values = values if known.all() else smooth_fill(values, known, usual.z_step)
    field = alone / np.maximum(counts, 1)
    merged = Measurement(values, known, usual.noise, usual.z_step, usual.seed, field)
    noise = replace(merged, noise_field=None).noise_variance(blur(values, NEARBY))
    return solver.solve(with_common_noise(merged, noise + np.float32(_LEAST_NOISE), alone), work)


def _missed(movie: Floats, known: Flags, places: LocalPca, usual: Measurement) -> Floats:
    """Return the variance that the places fail to explain, as a share of the noise.

    Where few frames show a pixel, that is all the change that is usual around it.
    """
    left_over, seen, change = np.zeros((3, *movie.shape[1:]), np.float32)
    chosen = range(_EVERY // 2, len(movie), _EVERY)
    for index in chosen:
        frame = places.frame(index)[0]
        left_over += blur((movie[index] - frame) * known[index], _LEFT_OVER_BLUR) ** 2
        seen += known[index]
        change += frame**2 / len(chosen)
    passed = passed_variance(usual.noise[0], blur(np.pad([[1.0]], 8), _LEFT_OVER_BLUR))
    excess = blur(left_over, 4.0) / (blur(seen, 4.0) + 1) - _CHANCE * passed
    is_seen = seen > len(chosen) / 4
    unseen = 0 if is_seen.all() else local_means(change[None, None], is_seen[None, None])[0, 0]
    return np.asarray(2 * excess.clip(0) + unseen * ~is_seen)
