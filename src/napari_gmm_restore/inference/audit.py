"""The check of every solution against its data: ``y - Hx`` should look like the noise.

Each slice of each frame is judged by itself, by frequency and by region.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.cells import CELL, weighted_sum, whole_cells
from ..kernels.smoothing import blur, ramp
from ..measurement.noise.model import OFFSET_TRAITS, STRIPE_TRAITS, is_noiseless
from ..measurement.noise.residuals import (
    REGION,
    SIDE,
    UNSURE,
    Peaks,
    RegionVariances,
    regional,
    regional_power,
    varying,
)
from ..measurement.noise.spectrum import power_spectrum
from ..measurement.noise.stripes import stripe_offsets
from ..measurement.observed import Measurement, Solution
from ..support.arrays import Array, Floats, Shape
from ..support.conventions import SIGNIFICANT
from ..support.work import SERIAL, Work
from .report import Fault

# Choice: between these multiples of the noise's variance, what was removed comes to count as a
# surplus. A right model is seldom further off.
_SURPLUS = (1.1, 1.3)
# Choice: the error of what is handed back, as a share of its energy: fainter parts of it stay lost.
_LOST_BESIDE = 0.25
_DOUBTFUL = 0.5  # Choice: half as much noise may have been left in as was removed.


class _Checked(NamedTuple):
    """A solution with its repairs. The other maps have a value for each cell.

    ``lost`` is what was removed beyond the noise, and ``noise`` the error of doing nothing.
    """

    solution: Solution
    faults: Array
    lost: Floats
    noise: Floats


def audit(
    measurement: Measurement,
    first: Solution,
    strength: float,
    work: Work = SERIAL,
    alone: Callable[[], Solution] | None = None,
) -> tuple[Solution, Array]:
    """Return the solution, mended, and the `Fault` flags at each (Z, Y, X) position.

    Where one from shared frames fails, the frame is solved ``alone``. The last resort is the input.
    """
    shape = measurement.values.shape
    if measurement.noiseless:
        return first, np.zeros(shape[1:], np.uint16)
    now = _check(measurement, first, strength, work)
    if alone and now.lost.any():
        safer = _check(measurement, alone(), strength, work)
        bar = np.minimum(regional(safer.solution.variance), now.noise + safer.lost)
        now = _resorted(measurement, now, safer, Fault.UNSHARED, bar)
    if (now.lost > now.noise).any():
        noise = np.maximum(_spread(now.noise, shape), first.variance)
        nothing = np.zeros_like(now.lost)
        given = _Checked(
            Solution(measurement.values, noise), nothing.astype(np.uint16), nothing, nothing
        )
        now = _resorted(measurement, now, given, Fault.UNTOUCHED, now.noise)
    faults = np.bitwise_or.reduce(now.faults).repeat(CELL, 1).repeat(CELL, 2)
    return now.solution, faults[:, : shape[2], : shape[3]]


def _check(measurement: Measurement, solution: Solution, strength: float, work: Work) -> _Checked:
    values, models, shape = measurement.values, measurement.noise, measurement.values.shape
    explained = solution.explained
    noisy = np.array([not is_noiseless(model) for model in models])[:, None, None, None]
    known, variance = measurement.known & noisy, measurement.noise_variance(explained)
    residual = (values - explained) * known
    # A greater strength asks for more to be removed.
    darkest = np.array([UNSURE * model.sigma**2 for model in models], np.float32)
    allowed = np.maximum(variance, darkest[:, None, None, None]) * known * max(strength, 1) ** 2
    # What a blur leaves unexplained is the PSF's fault, which its solver has judged.
    direct = solution.misfit is None
    back = known * (_not_noise(measurement, residual, allowed, work) if direct else np.float32(0))
    # The stand-in for a clipped value has less noise than a measured one.
    usable = varying(values, known & np.logical_not(measurement.clipped), variance, models)
    shown = RegionVariances.by(explained + residual, usable, variance, models)
    squares, expected = (residual - back) ** 2, regional(allowed) + np.float32(1e-12)
    removed = regional(squares)
    # Errors from the residual itself allow for the heavy tails of counts, and for lone outliers.
    surely = removed - SIGNIFICANT * np.sqrt(regional_power(squares) / (4 * math.pi)) / (
        REGION * CELL
    )
    surplus = ramp(surely / expected, _SURPLUS)
    surplus *= (regional(known) > UNSURE) & direct
    overstated, grain = shown.overstated(), shown.understated()
    extra_variance = surplus * (removed - expected) + grain * shown.modelled
    extra_variance += overstated * np.maximum(removed - shown.noise, 0)
    # A wave may be the specimen's, so only the variance tells of it.
    extra_variance += _stripes(measurement, STRIPE_TRAITS)
    stripes = _stripes(measurement, OFFSET_TRAITS)
    textured, in_doubt, estimated = np.transpose(
        [("texture" in m.traits, m.unresolved >= _DOUBTFUL, m.uncertainty > 0) for m in models]
    )[..., None, None, None]
    pattern = regional_power(back) > np.maximum(expected, regional(solution.variance))
    found = {
        Fault.MISFIT: solution.misfit is not None and regional(solution.misfit) > 0.5,
        Fault.PATTERN: pattern,
        Fault.SURPLUS: (surplus == 1) & ~estimated,
        Fault.LOSS: (surplus == 1) & estimated,
        Fault.OVERSTATED: overstated,
        Fault.UNDERSTATED: (grain > 0) & ~estimated,
        Fault.GRAIN: (grain > 0) & estimated & ~textured,
        Fault.STRIPES: stripes > solution.variance.mean(axis=(2, 3), keepdims=True),
        Fault.TEXTURE: in_doubt,
    }
    faults = sum(np.uint16(fault) * where for fault, where in found.items())
    image, variance = solution.image + back, solution.variance
    if extra_variance.any():
        variance = variance + _spread(extra_variance, shape)
    if back.any():
        variance = variance + _LOST_BESIDE * blur(back**2, 2.0)
    noise = np.maximum(expected, shown.noise)
    lost = (surplus == 1) * (removed - expected)
    seen = np.maximum(regional(known), UNSURE)
    mended = Solution(image, variance, solution.labels, solution.shown)
    return _Checked(mended, np.asarray(faults, np.uint16), lost / seen, noise / seen)


def _not_noise(measurement: Measurement, residual: Floats, variance: Floats, work: Work) -> Floats:
    spectra = [power_spectrum(model, (SIDE, SIDE), UNSURE) for model in measurement.noise]

    def peaks(at: Shape, own: Work) -> Floats:
        return Peaks.of(residual[at], spectra[at[0]][:, : SIDE // 2 + 1], variance[at], own).plane()

    return np.reshape(work.split(peaks, np.ndindex(residual.shape[:2])), residual.shape)


def _stripes(measurement: Measurement, traits: tuple[str, ...]) -> Floats:
    """Return each slice's variance from these kinds of stripe, if its noise model has any."""
    found = np.zeros((*measurement.values.shape[:2], 1, 1), np.float32)
    for at in np.ndindex(found.shape[:2]):
        if set(traits) & set(measurement.noise[at[0]].traits):
            plane = measurement.values[at], measurement.known[at]
            found[at] = np.var(stripe_offsets(*plane, waves="ripple" in traits)[0])
    return found


def _resorted(
    measurement: Measurement, now: _Checked, safer: _Checked, fault: Fault, bar: Floats
) -> _Checked:
    """Take ``safer`` where more was lost than ``bar``, fading it in around those regions."""
    taken = now.lost > bar
    share = _spread(
        np.minimum(2.5 * blur(taken.astype(np.float32), 1.0), 1), measurement.values.shape
    )
    if not taken.all():  # a fill that no data speaks against stays
        share *= measurement.known
    image, variance = (
        own + share * (other - own)
        for own, other in zip(now.solution[:2], safer.solution[:2], strict=True)
    )
    return _Checked(
        Solution(image, variance, now.solution.labels, now.solution.shown),
        np.where(taken, safer.faults | np.uint16(fault), now.faults),
        np.where(taken, safer.lost, now.lost),
        now.noise,
    )


def _spread(cells: Floats, shape: Shape) -> Floats:
    """Interpolate from cells to the pixels of a block."""
    ones = whole_cells(np.ones(shape, np.float32))
    return weighted_sum(cells[None], ones[None])[tuple(map(slice, shape))]
