"""The solver for a blur: it goes on from the measurement, denoised and filled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ....kernels.smoothing import blur, ramp
from ....measurement.observed import Measurement, Solution
from ....measurement.operators import Blur, Convolution
from ....support.arrays import Floats, Region, Shape
from ....support.tiles import whole
from ....support.work import Work
from ...settings import Settings
from .data import BlurData, LightLevels
from .lucy import RichardsonLucy
from .overview import Overview, averaged, overview_cell
from .roughness import Roughness
from .stopping import fewest_steps, lasting_error, ringing, stopped

# For each sample, an overview and the block's place in it.
Place = tuple[Sequence[Overview], Region]

# Choices: the steps after which the penalty is read afresh. The light has then settled, and sooner
# if it started from an overview.
STEPS, STEPS_FROM_OVERVIEW = (6, 12, 20, 32, 64, 112, 176), (8, 16, 24, 36, 56, 88)
GIVEN_BACK = 0.15  # Choice: of what the denoiser took from the data, since some of it was detail.
# Choices: the weight of each term of `_error`. They err on the wide side, since no data shows how
# much was lost. benchmarks/deconvolve.py prints what they cover.
_DETAIL, _GRAIN, _SHEETS, _BEYOND = 0.6, 0.27, 0.3, 9.0
# Choices: between these values of `lasting_error`, and of `ringing`, the PSF comes to be in doubt.
_MISFIT, _RINGING = (1.0, 4.0), (1.5, 3.0)
_FILL_GAIN = 2.0  # Choice: sharpening raises the variance of a fill by about this much.
_NEIGHBOURHOOD = 8  # Choice: in sigmas of the PSF. It holds enough of the residual to judge it.
# Choice: between these ratios of a point to the light around it, its ringing outweighs that light.
_TOWERING = (10.0, 40.0)
_POINT_RADIUS, _RING_RADIUS = 4, 5  # Choices, in sigmas: how far a point shows, and rings.


@dataclass(frozen=True, eq=False)
class Deblurrer:
    settings: Settings
    levels: tuple[LightLevels, ...]

    @classmethod
    def fit(cls, settings: Settings, pilots: Sequence[tuple[Measurement, Solution]]) -> Deblurrer:
        samples = range(len(pilots[0][0].noise))
        return cls(settings, tuple(LightLevels.fit(pilots, sample) for sample in samples))

    def overviews(
        self,
        psf: Blur,
        space: Shape,
        read: Callable[[Shape], Iterable[tuple[Region, Measurement]]],
        work: Work,
    ) -> list[Overview]:
        """Sum up a volume. ``read`` yields all of it, in boxes of whole cells of a given extent."""
        cell = overview_cell(space, self.settings.z_step)
        coarse = Overview.convolution(psf, space, cell)

        def parts(sample: int) -> Iterator[tuple[Region, BlurData]]:
            for box, measurement in read(cell):
                work.check()
                yield box, BlurData.of(measurement, measurement.values, self.levels)[sample]

        sampled = (
            averaged(parts(sample), space, cell, levels.typical, self.settings.z_step)
            for sample, levels in enumerate(self.levels)
        )
        return [Overview.of(cells, coarse, cell, work) for cells in sampled]

    def solve(
        self, psf: Blur, measurement: Measurement, first: Solution, place: Place | None, work: Work
    ) -> Solution:
        """Deconvolve each sample. Without a ``place``, the block is the whole volume."""
        space = measurement.values.shape[1:]
        if place is None and psf.is_hazy:
            box = whole(space)
            place = self.overviews(psf, space, lambda _: [(box, measurement)], work), box
        convolution = Convolution(psf, space)
        amplified = measurement.amplified(max(self.settings.strength, 1))
        image, variance = first.image.copy(), first.variance.copy()
        explained, misfit = np.empty_like(image), np.empty(image.shape, bool)
        for sample, evidence in enumerate(BlurData.of(amplified, first.image, self.levels)):
            # Negative light would make the steps diverge. A limit on both sides adds none.
            back = GIVEN_BACK * (evidence.recorded - (data := evidence.denoised))
            data = data + back.clip(-data, data)
            around: tuple[Floats | float, ...] = (evidence.typical,)
            foreign: Floats | float = 0.0
            if place is not None:
                overview, box = place[0][sample], place[1]
                around, foreign = overview.around(box, convolution), overview.haze(box)
            lucy = RichardsonLucy(convolution, data, evidence.weights, *around)
            del back, data, around
            roughness = Roughness(psf, evidence, lucy.seen, convolution.inside)
            steps = STEPS_FROM_OVERVIEW if place else STEPS
            stages, powers, shown, noise = _stages(psf, evidence, lucy, roughness, steps, work)
            del lucy, roughness
            earliest = float(np.interp(fewest_steps(psf), steps, range(len(steps))))
            light = stopped(stages, powers, earliest)
            doubted = ramp(lasting_error(powers), _MISFIT)
            doubted = np.maximum(doubted, ramp(ringing(psf, evidence, light), _RINGING))

            # What the last steps would have added may be real.
            guessed = variance[sample] * ~measurement.known[sample]
            unsure = _FILL_GAIN * guessed / (1 - psf.haze_share) + (light - stages[-1]) ** 2
            variance[sample] += evidence.smoothed(unsure, psf.widths[1])
            variance[sample] += _error(psf, evidence, light, noise, foreign, doubted)
            # Values under the level of no light are only ever denoised: the level may be wrong.
            dark = np.minimum(image[sample], self.levels[sample].dark)
            image[sample], explained[sample] = light + dark, shown + dark
            misfit[sample] = doubted == 1
        return Solution(image, variance, first.labels, explained, misfit)


def _error(
    psf: Blur,
    evidence: BlurData,
    light: Floats,
    noise: Floats,
    haze: Floats | float,
    misfit: Floats,
) -> Floats:
    """Return the variance from the ``noise``, and from all that the blur destroyed or hides."""
    smoothed, width, beyond = evidence.smoothed, psf.widths[1], haze / evidence.denoised
    detail, level = (light - smoothed(light, width)) ** 2, smoothed(light, 4 * width)
    return np.asarray(
        noise
        + smoothed(detail * misfit, width)  # under a PSF in doubt, any detail may be false
        + _DETAIL * detail  # finer detail that is lost goes with what is left
        + _GRAIN * level * np.sqrt(noise)  # grain that the noise could hide
        + _SHEETS * level**2 * psf.haze_share**3  # flat sheets look like haze
        + _BEYOND * level**2 * (beyond**2 * (1 - beyond)).clip(0)  # most of all, haze from outside
    )


def _stages(
    psf: Blur,
    evidence: BlurData,
    lucy: RichardsonLucy,
    roughness: Roughness,
    steps: Shape,
    work: Work,
) -> tuple[list[Floats], list[Floats], Floats, Floats]:
    """Return the light and the residual's power at each stage, then the last Hx and noise."""
    stages, powers, ringing_floor = [], [], _RingingFloor(psf, evidence)
    # Scales that the PSF passes can be explained, unless it is wrong. Bright places count most.
    fine, wide = max(psf.widths[1] / 2, 1), _NEIGHBOURHOOD * max(psf.widths[1], 1)
    weights = evidence.denoised**2 + np.float32(1e-9)
    total = evidence.smoothed(weights, wide) / (4 * np.pi * fine**2)
    for until in steps:
        penalty = roughness.penalty(lucy.world, work) if lucy.steps else None
        lucy.run(until - lucy.steps, work, penalty, ringing_floor.floor(lucy.light))
        noise = penalty.noise if penalty else evidence.noise
        del penalty
        shown = lucy.shown(lucy.world, work)
        stages.append(lucy.light.copy())
        squares = blur(evidence.scores(shown), fine) ** 2
        powers.append(evidence.smoothed(weights * squares, wide) / total)
    return stages, powers, shown, noise


class _RingingFloor:
    """Beside a very bright point, the data says nothing of the specimen.

    A point that is still too wide would be paid for with the light around it, and leave a moat.
    So the light there is held at that of its surroundings, and the point must narrow instead.
    """

    def __init__(self, psf: Blur, evidence: BlurData) -> None:
        (depth, width), light = psf.widths, evidence.denoised
        self._width, self._smoothed = _POINT_RADIUS * width, evidence.smoothed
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
        around, room = (self._smoothed(a, self._width) for a in (light * clear, clear))
        return np.asarray(self._share * np.minimum(self._under, around / (room + 0.02)))
