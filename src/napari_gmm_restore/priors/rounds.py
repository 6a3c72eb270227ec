"""Sweeps of group Wiener filters, which the local methods share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..kernels.aggregation import Aggregator
from ..kernels.filtering import Filter, PatchNoise, filter_into
from ..kernels.geometry import PatchGrid
from ..kernels.grouping import Grouping, Piece
from ..kernels.lanes import padded
from ..kernels.reduced import reduce_into
from ..kernels.smoothing import blur
from ..measurement.observed import Measurement
from ..support.arrays import Floats, Ints, Shape
from ..support.conventions import FLOOR
from ..support.work import Work
from .protocol import Estimate

_BACKGROUND_REACH = 3.0  # Choice: about half a patch.
_FEW_GAPS = 0.005  # Choice: fewer filled values do not lower a group's noise.


def patch_noise(measurement: Measurement, grid: PatchGrid, extra_variance: float = 0) -> PatchNoise:
    """Lay the noise model out over a patch, with ``extra_variance`` added everywhere."""
    spare = padded(grid.size) - grid.size
    laws = np.zeros((3, padded(grid.size)), np.float32)
    each = grid.size // len(measurement.noise)
    for index, model in enumerate(measurement.noise):
        base = max(model.read_noise**2, FLOOR * model.sigma**2) + extra_variance
        laws.T[index * each : (index + 1) * each] = base, model.gain, model.offset
    correlation = measurement.noise_correlation(grid)
    if correlation is None:
        return PatchNoise(laws[0], laws[1], laws[2], np.zeros((0, 0), np.float32))
    return PatchNoise(laws[0], laws[1], laws[2], np.pad(correlation, (0, spare)))


@cache
def _taper(patch: Shape, size: int, strength: float) -> Floats:
    """Weights that fall towards a patch's rim, where its estimates are worst."""
    z, y, x = (((np.arange(n) - (n - 1) / 2) / (n / 2)) ** 2 for n in patch)
    weights = np.exp(-strength * (z[:, None, None] + y[:, None] + x)).ravel()
    return np.resize(weights, padded(size)).astype(np.float32)


def filter_sweep(
    grouping: Grouping,
    noisy: Floats,
    noise: PatchNoise,
    settings: Filter,
    work: Work,
    *,
    guide: Floats | None,
    pilot: Floats | None,
    missing: Floats | None = None,
    field: Floats | None = None,
    replaced: bool = False,
    taper: float = 0.0,
    moments: bool = False,
) -> Aggregator:
    """Group patches by ``guide``, fit each group's Gaussian on ``pilot``, and filter ``noisy``.

    ``missing`` is float32, 1 where ``noisy`` holds no measurement. If all of that is
    ``replaced`` later, as holes and outliers are, it is spared a variance of its own.
    """
    weights = _taper(grouping.grid.patch, grouping.grid.size, taper)

    def process(piece: Piece, groups: Ints, aggregator: Aggregator) -> None:
        gaps, model, factors = (
            None if block is None else piece.crop(block) for block in (missing, pilot, field)
        )
        if gaps is not None and not gaps.any():
            gaps = None
        if settings.sharpening or (settings.cut and (gaps is None or replaced)):
            reduce_into(aggregator, groups, model, noise, settings, weights, factors, gaps)
        else:
            filter_into(aggregator, groups, model, gaps, noise, settings, weights, factors)

    return grouping.sweep(process, noisy, guide, work, moments=moments)


@dataclass(frozen=True)
class Round:
    """One sweep over all groups.

    With ``feedback``, it is a low-rank round: that share of the removed noise is put back, and
    each group is its own pilot, cut at ``strength`` times the largest eigenvalue that noise alone
    would give. Without, it is a Wiener round: the estimate so far is the pilot, and ``strength``
    multiplies the noise variance.

    Attributes
    ----------
    step, shift, window
        As in `Grouping`. Steps divide 12, so that tiles agree on the exemplars. Rounds gain from
        different shifts.
    sharpening, shrinkage, cut, rank_decay
        As in `Filter`.
    taper
        How fast a patch's weight falls towards its rim.
    flatten
        The share of the background that the search ignores, to match patterns, not brightness.
    volume_strength
        Multiplies a Wiener round's strength for 3-D patches. Noise left in the pilot passes for
        signal, and counts for more beside a volume's smaller error.
    """

    patch_size: int
    group_size: int
    feedback: float | None = None
    strength: float = 1.0
    cut: float = 0.0
    step: int = 6
    shift: int = 0
    window: int = 32
    sharpening: int = 3
    shrinkage: float = 0.3
    rank_decay: float = 0.5
    taper: float = 1.8
    flatten: float = 0.0
    volume_strength: float = 1.5

    def sweep(self, measurement: Measurement, image: Floats, work: Work, last: bool) -> Aggregator:
        grid = measurement.grid(self.patch_size)
        rough = self.feedback != 1
        removed, field = measurement.values - image, measurement.noise_field
        if measurement.missing is not None:
            removed *= measurement.known
        if self.feedback is None:
            noisy = image + removed
            strength = self.strength * (self.volume_strength if grid.patch[0] > 1 else 1)
            settings = Filter(strength, rank_decay=self.rank_decay, cut=self.cut)
        else:
            noisy = image + np.float32(self.feedback) * removed
            if measurement.missing is not None and measurement.scattered_share > _FEW_GAPS:
                # A filled value carries no noise.
                field = (1 - 0.99 * measurement.missing) * (1 if field is None else field)
            # The power is under 2 because the estimate still holds some noise of its own.
            level = self.feedback**1.5
            settings = Filter(
                self.strength * level,
                sharpening=self.sharpening,
                shrinkage=self.shrinkage,
                rank_decay=self.rank_decay,
                cut=self.cut * level,
            )
        guide = image - self.flatten * blur(image, _BACKGROUND_REACH) if self.flatten else image
        return filter_sweep(
            Grouping(grid, self.step, self.window, self.group_size, self.shift, rough),
            np.asarray(noisy, np.float32),
            patch_noise(measurement, grid),
            settings,
            work,
            guide=np.asarray(guide, np.float32),
            pilot=image if self.feedback is None else None,
            missing=measurement.missing if self.feedback is None else None,
            field=field,
            replaced=bool(measurement.stored.all()) or not measurement.scattered_share,
            taper=self.taper,
            moments=last,
        )


def run_rounds(
    rounds: Sequence[Round], measurement: Measurement, work: Work, start: Floats | None = None
) -> Estimate:
    """Run the rounds in turn, from the estimate ``start`` or else from the noisy values."""
    image = measurement.values if start is None else start
    for each in rounds[:-1]:
        image = each.sweep(measurement, image, work, last=False).image()
    return Estimate(*rounds[-1].sweep(measurement, image, work, last=True).moments())
