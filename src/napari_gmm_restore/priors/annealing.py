"""Filling scattered gaps with group filters, alone or as the start of denoising."""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.filtering import Filter
from ..kernels.grouping import Grouping
from ..kernels.smoothing import ramp
from ..measurement.observed import Measurement
from ..support.work import Work
from .kriging import fill_scattered
from .protocol import Estimate
from .rounds import filter_sweep, patch_noise

RIDGE, GAMMA = 0.1, 0.01  # Theory: delta and gamma in Niknejad, Rabbani and Babaie-Zadeh (2015).
# Choices: the shares of scattered missing pixels over which each better start fades in. Below them
# it gains next to nothing, and a fade leaves no share at which the result jumps.
_KRIGING, _ANNEALING = (0.0005, 0.005), (0.12, 0.3)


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


# Choice: Linc's defaults, cut down to each preset's time.
ANNEALINGS = {
    "fast": Annealing(6, 48, window=16, step=6, iterations=2, first_variance=10.0, rate=0.7),
    "balanced": Annealing(step=6, iterations=4, first_variance=12.0, rate=0.45),
    "best": Annealing(step=4, iterations=6, rate=0.33),
}


def unchanged(measurement: Measurement) -> Estimate:
    """The estimate of noiseless data with no gaps but painted ones, which the gap solver fills."""
    return Estimate(
        measurement.values.copy(), *np.zeros((2, *measurement.values.shape), np.float32)
    )


def started(plan: Annealing, measurement: Measurement, work: Work) -> Measurement:
    """Give the scattered gaps of noisy data a first fill.

    Patch methods match a smooth fill with itself, and never recover the texture that it lost.
    """
    image, share = measurement.values, measurement.scattered_share
    kriging, annealing = (np.float32(ramp(share, span)) for span in (_KRIGING, _ANNEALING))
    if not kriging:
        return measurement
    if plan.start == "kriging":
        kriged = fill_scattered(image, measurement.known, measurement.z_step, work)
        image, plan = image + kriging * (kriged - image), replace(plan, start="smooth")
    if annealing:
        annealed = fill(plan, replace(measurement, values=image), work).image
        image = image + annealing * (annealed - image)
    values = np.where(measurement.known, measurement.values, image)
    return replace(measurement, values=values)


def fill(plan: Annealing, measurement: Measurement, work: Work) -> Estimate:
    """LINC's interpolation: from a first guess, anneal an assumed noise away."""
    if not measurement.scattered_share:
        return unchanged(measurement)
    grid = measurement.grid(plan.patch_size)
    grouping = Grouping(grid, plan.step, plan.window, plan.group_size)
    rounds = plan.iterations
    exact = measurement.known & measurement.noiseless
    image = measurement.values
    if plan.start == "kriging":
        image = fill_scattered(image, measurement.known, measurement.z_step, work)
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
                outlier_decay=GAMMA,
            ),
            work,
            guide=pilot,
            pilot=pilot,
            missing=measurement.missing,
            field=measurement.noise_field,
            moments=last,
        )
        previous, image = image, np.where(exact, measurement.values, sums.image())
    return Estimate(image, *sums.moments()[1:])
