"""Filling scattered gaps with group filters, alone or as the start of denoising."""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.filtering import Filter
from ..kernels.grouping import Grouping
from ..measurement.observed import Measurement
from ..support.work import Work
from .kriging import fill_scattered
from .protocol import Estimate
from .rounds import filter_sweep, patch_noise

RIDGE = 0.1  # LINC's delta
_GAMMA = 0.01
# The shares of scattered missing pixels over which each better start fades in. Below them it
# gains next to nothing, and a fade leaves no share at which the result jumps.
_KRIGING_FROM, _KRIGING_TO = 0.0005, 0.005
_ANNEALING_FROM, _ANNEALING_TO = 0.12, 0.3


@dataclass(frozen=True)
class Annealing:
    """See `Linc`, whose parameters for filling these are."""

    patch_size: int = 8
    group_size: int = 64
    window: int = 32
    step: int = 5
    iterations: int = 8
    start: str = "kriging"
    first_variance: float = 15.0
    rate: float = 0.25
    momentum: float = 0.6


ANNEALINGS = {
    "fast": Annealing(6, 48, window=16, step=6, iterations=2, first_variance=10.0, rate=0.7),
    "balanced": Annealing(step=6, iterations=4, first_variance=12.0, rate=0.45),
    "best": Annealing(step=4, iterations=6, rate=0.33),
}


def unchanged(measurement: Measurement, work: Work) -> Estimate:
    """The estimate of noiseless data with no gaps but painted ones, which the gap solver fills."""
    work.advance()
    return Estimate(
        measurement.values.copy(), *np.zeros((2, *measurement.values.shape), np.float32)
    )


def started(plan: Annealing, measurement: Measurement, work: Work) -> Measurement:
    """Return noisy data with a fill in its scattered gaps from which denoising can start.

    Patch methods match a smooth fill with itself, and never recover the texture that it lost.
    """
    share, image = measurement.scattered_share, measurement.values
    kriging = np.float32(np.interp(share, (_KRIGING_FROM, _KRIGING_TO), (0, 1)))
    annealing = np.float32(np.interp(share, (_ANNEALING_FROM, _ANNEALING_TO), (0, 1)))
    if not kriging:
        work.advance()
        return measurement
    each = work.share(0.5 if annealing else 1)
    if plan.start == "kriging":
        kriged = fill_scattered(image, measurement.known, measurement.z_step, each)
        image, plan = image + kriging * (kriged - image), replace(plan, start="smooth")
    else:
        each.advance()
    if annealing:
        image = image + annealing * (
            fill(plan, replace(measurement, values=image), each).image - image
        )
    return replace(measurement, values=np.where(measurement.known, measurement.values, image))


def start_share(measurement: Measurement) -> float:
    """Return about how much of a denoiser's time `started` takes."""
    return float(
        np.interp(measurement.scattered_share, (0, _KRIGING_TO, _ANNEALING_TO), (0, 0.3, 0.6))
    )


def fill(plan: Annealing, measurement: Measurement, work: Work) -> Estimate:
    """LINC's interpolation: from a first guess, anneal an assumed noise away."""
    if not measurement.scattered_share:
        return unchanged(measurement, work)
    grid = measurement.grid(plan.patch_size)
    grouping = Grouping(grid, plan.step, plan.window, plan.group_size)
    rounds = plan.iterations
    exact = measurement.known & measurement.noiseless
    image = measurement.values
    if plan.start == "kriging":
        share = 2 / (2 + rounds)
        image = fill_scattered(image, measurement.known, measurement.z_step, work.share(share))
        work = work.share(1 - share)
    previous = image
    for index in range(rounds):
        last = index == rounds - 1
        annealed = plan.first_variance * (1 - plan.rate) ** index
        pilot = image + np.float32(plan.momentum * measurement.noiseless) * (image - previous)
        sums = filter_sweep(
            grouping,
            np.where(measurement.known, measurement.values, pilot),
            patch_noise(measurement, grid, annealed),
            Filter(
                ridge=RIDGE,
                listwise=plan.start == "deletion" and index == 0 and not last,
                outlier_decay=_GAMMA,
            ),
            work.share(1 / rounds),
            guide=pilot,
            pilot=pilot,
            missing=measurement.missing,
            field=measurement.noise_field,
            moments=last,
        )
        previous, image = image, np.where(exact, measurement.values, sums.image())
    return Estimate(image, *sums.moments()[1:])
