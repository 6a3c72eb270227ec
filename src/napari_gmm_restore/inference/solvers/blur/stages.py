"""Ever sharper estimates of one sample: Richardson-Lucy steps, with the patch prior between.

The steps have Nesterov's momentum, and act on a world that is larger than the data. Each is divided
by what the data sees of each voxel (Bertero and Boccacci 2005), so no rule for borders is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ....kernels.fourier import in_slabs
from ....kernels.lucy import leap
from ....kernels.smoothing import blur
from ....measurement.noise.spectrum import coarse_power
from ....measurement.observed import Measurement, Solution
from ....measurement.operators import Blur, Convolution
from ....support.arrays import Floats
from ....support.work import Work

# Choice: on the scale of 0 to 255. A step multiplies, so a voxel at 0 could never rise again.
LEAST_LIGHT = 1e-6
_UNSEEN = 1e-3  # Choice: a voxel that the data sees less than this share of stays near its start.
# Choice: a voxel loses this share of its momentum in a step that pulls it back. Else points
# overshoot.
_BRAKING = 0.12
# Choice: even noiseless data is not explained better than this, on the scale of 0 to 255.
_LEAST_SIGMA = 0.1
# Choice: a dark voxel's variance is too uncertain to be taken as less than this share of the mean.
_DARK_SHARE = 0.03
_FILL_WEIGHT = 0.05  # Choice: filled values only repeat what their neighbours say.
# Choice: not the very darkest value, which is the denoiser's ringing beside a bright point.
_DARKEST = 0.01
# Choice: the steps after which an estimate is taken. With momentum, k steps resolve what the blur
# has weakened about k-fold, so each stage adds half an octave of that.
STEPS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128)
# Choices, between leftover noise and lost detail. The prior is told this many times the
# size of a stage's change as its noise, from this step on. This share of what the denoiser took
# from the data is then given back.
_TOLD, _FIRST_CLEANED, _GIVEN_BACK = 3.0, 8, 0.2
# Choice: but it is told no more than noise can have grown to, by this share in each step.
_NOISE_GROWTH = 0.15
# Choice: between these ratios of a point to the light around it, its ringing outweighs that light.
_TOWERING = (10.0, 40.0)
_POINT_RADIUS, _RING_RADIUS = 4, 5  # Choices, in sigmas: how far a point shows, and rings.

Prior = Callable[[Floats, Floats, Work], Floats]


class Lucy:
    """Finds the ``world`` whose blur, plus a fixed ``haze``, explains ``light``.

    ``weights`` are the light over its noise variance, which is constant for shot noise.
    """

    def __init__(
        self,
        blur: Convolution,
        light: Floats,
        weights: Floats,
        start: Floats | float,
        haze: Floats | float = 0.0,
    ) -> None:
        self._blur, self._weighed, self._haze = blur, weights * light, haze
        seen = np.maximum(blur.adjoint(weights), 0)
        self._inertia = _UNSEEN * float(weights.mean()) + 1e-20
        self._step_size = 1 / (seen + self._inertia)
        self.world = np.full(blur.shape, np.maximum(start, LEAST_LIGHT), np.float32)
        self._ahead, self.steps = self.world.copy(), 0

    def shown(self, world: Floats, work: Work) -> Floats:
        """Return the light that a world would be recorded as."""
        light = self._blur.forward(world, work)
        light += self._haze
        return np.maximum(light, LEAST_LIGHT, out=light)

    def run(self, steps: int, work: Work, floor: Floats | None = None) -> None:
        """Go on for ``steps``, and let no voxel of the block fall below ``floor``."""
        least = np.full(self._blur.shape, LEAST_LIGHT, np.float32)
        if floor is not None:
            least[self._blur.inside] = np.maximum(floor, LEAST_LIGHT)
        for _ in range(steps):
            self._step(least, work)
            work.advance(1 / steps)

    def _step(self, least: Floats, work: Work) -> None:
        pulls = self._blur.adjoint(self._weighed / self.shown(self._ahead, work), work)
        maps = pulls, self._step_size, least, self._ahead, self.world
        pulls, sizes, floor, ahead, world = (each.ravel() for each in maps)  # views, not copies
        limits = np.array([self._inertia, self.steps / (self.steps + 3), _BRAKING], np.float32)

        def advance(run: slice) -> None:
            leap(pulls[run], sizes[run], floor[run], ahead[run], world[run], limits)

        in_slabs(work, advance, pulls.size, 1)
        self.steps += 1

    def go_on_from(self, block: Floats) -> None:
        """Replace the block's light, and keep the momentum."""
        inside = self._blur.inside
        self._ahead[inside] *= block / self.world[inside]
        self.world[inside] = block


@dataclass(frozen=True)
class Levels:
    """The value that no light gives, and the mean light. All tiles share them."""

    dark: float
    typical: float

    @classmethod
    def fit(cls, trials: Sequence[tuple[Measurement, Solution]], sample: int) -> Levels:
        values = np.concatenate([first.image[sample][own.known[sample]] for own, first in trials])
        values = values if len(values) else trials[0][1].image[sample]  # all of it is padding
        model = trials[0][0].noise[sample]
        darkest, low = np.quantile(values, [_DARKEST, 0.25]).tolist()
        if not model.gain:
            # The noise tells nothing. A background piles up at the darkest value, and detail that
            # is merely dark lies as far under it as it does above.
            dark = 2 * darkest - low
        elif model.uncertainty:  # an estimate cannot tell read noise from that of a background
            dark = min(model.offset - model.read_noise**2 / model.gain, darkest)
        else:
            dark = min(model.offset, darkest)
        return cls(dark, max(float(values.mean(dtype=float)) - dark, LEAST_LIGHT))


@dataclass(frozen=True, eq=False)
class Evidence:
    """``noise`` is the variance that white noise of the same power at coarse scales would have.

    ``trust`` is 1 where a value was measured, and 0 where it is no data at all. ``foreign`` is
    the light that seems to come from beyond the volume. ``guessed`` is the variance of a fill.
    """

    recorded: Floats
    denoised: Floats
    noise: Floats
    trust: Floats
    typical: float
    z_step: float
    foreign: Floats | float = 0.0
    guessed: Floats | float = 0.0

    @classmethod
    def of(
        cls, measurement: Measurement, image: Floats, levels: Sequence[Levels]
    ) -> list[Evidence]:
        """Describe each sample, given the measurement denoised and filled."""
        known, samples = measurement.known, []
        trust = (known + _FILL_WEIGHT * ~measurement.stored).astype(np.float32)
        recorded = np.where(known, measurement.values, image)
        variance = measurement.noise_variance(image)
        for at, (model, own) in enumerate(zip(measurement.noise, levels, strict=True)):
            noise = variance[at] + _DARK_SHARE * model.sigma**2 + _LEAST_SIGMA**2
            noise *= coarse_power(model, least=1)
            denoised = np.maximum(image[at] - own.dark, LEAST_LIGHT)
            maps = recorded[at] - own.dark, denoised, noise, trust[at]
            samples.append(cls(*maps, own.typical, measurement.z_step))
        return samples

    @property
    def weights(self) -> Floats:
        """The weights for `Lucy`."""
        return np.asarray(self.trust * (self.denoised + _DARK_SHARE * self.typical) / self.noise)


class Stage(NamedTuple):
    """The block's light after some steps, and the data that it would give."""

    steps: int
    light: Floats
    shown: Floats


def stages(
    psf: Blur,
    convolution: Convolution,
    evidence: Evidence,
    surroundings: Callable[[Convolution], tuple[Floats, Floats]] | None,
    prior: Prior | None,
    work: Work,
) -> Iterator[Stage]:
    """``surroundings`` gives a start and the haze from afar. ``prior`` takes light and variance."""
    data = evidence.denoised
    if prior is not None:
        data = data + _GIVEN_BACK * (evidence.recorded - data)
    around = surroundings(convolution) if surroundings else (evidence.typical, 0.0)
    lucy = Lucy(convolution, data, evidence.weights, *around)
    del data, around
    light, shadows = lucy.world[convolution.inside].copy(), _Shadows(psf, evidence)
    cleanings = 0 if prior is None else sum(steps >= _FIRST_CLEANED for steps in STEPS)
    each = work.share(1 / (STEPS[-1] + 8 * cleanings))
    for done, steps in pairwise((0, *STEPS)):
        lucy.run(steps - done, each.share(steps - done), shadows.floor(light))
        before, light = light, lucy.world[convolution.inside].copy()
        if prior is not None and steps >= _FIRST_CLEANED:
            variance = _added_noise(evidence, light, before, steps)
            cleaned = prior(light, variance, each.share(8))
            light = np.maximum(cleaned, LEAST_LIGHT)
            lucy.go_on_from(light)
        yield Stage(steps, light, lucy.shown(lucy.world, work))


def _added_noise(evidence: Evidence, light: Floats, before: Floats, steps: int) -> Floats:
    """Return the variance that the prior is to take from a stage. Steps go by the light."""
    dim = 0.05 * evidence.typical
    level = smoothed(light, 2, evidence.z_step) + dim
    changed = _TOLD**2 * level * smoothed((light - before) ** 2 / level, 10, evidence.z_step)
    most = evidence.noise * (_NOISE_GROWTH * steps * level / (evidence.denoised + dim)) ** 2
    return changed.clip(max=most)


class _Shadows:
    """Beside a very bright point, the data says nothing of the specimen.

    A point that is still too wide would be paid for with the light around it, and leave a moat.
    So the light there is held at that of its surroundings, and the point must narrow instead.
    """

    def __init__(self, psf: Blur, evidence: Evidence) -> None:
        (depth, width), light = psf.widths, evidence.denoised
        self._width, self._z_step = _POINT_RADIUS * width, evidence.z_step
        side = 2 * round(_POINT_RADIUS * width) + 1
        under = scipy.ndimage.grey_opening(light, (1, side, side))
        sides = [2 * round(_RING_RADIUS * sigma) + 1 for sigma in (depth, width, width)]
        peaks = scipy.ndimage.maximum_filter(light - under, sides)
        ratio = np.log(peaks / (under + np.sqrt(evidence.noise)) + 1e-9)
        self._share = np.interp(ratio, np.log(_TOWERING), (0, 1)).astype(np.float32)
        self._under = under

    def floor(self, light: Floats) -> Floats | None:
        if not self._share.any():
            return None
        clear = 1 - self._share
        around, room = (smoothed(a, self._width, self._z_step) for a in (light * clear, clear))
        return np.asarray(self._share * np.minimum(self._under, around / (room + 0.02)))


def smoothed(block: Floats, width: float, z_step: float) -> Floats:
    return blur(block, width, width / z_step)
