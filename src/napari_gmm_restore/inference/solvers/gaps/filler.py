"""The solver for gaps: it completes one pass of the prior where that pass could not reach."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ....kernels.geometry import PatchGrid
from ....kernels.smoothing import ramp
from ....measurement.holes import depth, painted_values, smooth_fill, surroundings
from ....measurement.observed import Measurement, Solution
from ....measurement.operators import Decimation
from ....mixture.pooled import HoleModel, in_groups
from ....priors.kriging import fill_painted
from ....support.arrays import Flags, Floats
from ....support.conventions import LEAST_ERROR
from ....support.parameters import MAX_PATCH_SIZE
from ....support.work import Work
from ...settings import Settings
from .joint import JointFill
from .variance import CONTEXT, hole_variance, lattice_variance

# Choice: patch sides of the rounds at each effort, over the model's own. Large patches carry
# structure across a hole, and small ones then sharpen it.
_ROUNDS = ((1.0,), (1.25, 1.0, 0.75), (1.5, 1.25, 1.0, 0.75))
# Choice: groups of twice as many patches as a patch has values.
_GROUPS = HoleModel(partial(in_groups, 140), 8, 20)
# Choice: between these depths patches lose their say, since none of them holds a measured value.
_FADE = (10, 20)


@dataclass(frozen=True, eq=False)
class Filler:
    settings: Settings

    def solve(self, measurement: Measurement, first: Solution, work: Work) -> Solution:
        """Complete ``first``, the denoiser's answer for a measurement with missing values."""
        settings, stored, z_step = self.settings, measurement.stored, measurement.z_step
        named, painted = (
            settings.method._capabilities.hole_model is not None,
            painted_values(stored),
        )
        patches = painted.any() and (named or settings.effort > 0)
        is_grey = all((part == part[0]).all() for part in (first.image, painted))  # stored as RGB
        image, at = first.image.copy(), slice(1 if is_grey else None)
        image[:] = fill_painted(image[at], painted[at], z_step, settings.effort, work)
        own, trust = np.zeros((2, *image.shape), np.float32)
        if patches:
            box = surroundings(painted, CONTEXT)
            depths = depth(painted[box].max(axis=0), z_step)
            trust[box] = painted[box] * (1 - ramp(depths, _FADE))
            parts = image[at][box], painted[at][box], trust[at][box]
            image[box], own[box] = self._by_patches(*parts, z_step, work)

        # What the first pass said of a hole describes a fill that has now been replaced.
        replaced = ~measurement.known if settings.calibrated else painted
        variance = first.variance * ~replaced
        if replaced.any():
            rim = np.sqrt(variance)  # its error carries into the fill
            variance, expected = work.together(
                lambda: smooth_fill(rim, ~replaced, z_step) ** 2 if rim.any() else rim,
                lambda: _expected_error(measurement, image),
            )
            if named and not settings.calibrated:
                expected = np.maximum(own, (1 - trust) * expected) + LEAST_ERROR
            variance = variance + expected * replaced
        return Solution(image, variance, first.labels)

    def _by_patches(
        self, start: Floats, painted: Flags, trust: Floats, z_step: float, work: Work
    ) -> tuple[Floats, Floats]:
        """Return the method's fill from ``start`` and, if it is wanted, its posterior variance."""
        own_model, effort = self.settings.method._capabilities.hole_model, self.settings.effort
        model, sample = _GROUPS, False
        if own_model is not None:
            model, sample = own_model(start, work), not self.settings.calibrated
        rounds = _ROUNDS[max(effort - (start.shape[1] > 1), 0)]

        def joint(scale: float) -> JointFill:
            side = min(round(scale * model.patch_size), MAX_PATCH_SIZE)
            return JointFill(
                model, PatchGrid.fitting(start.shape, side, z_step), painted, trust > 0
            )

        image = start
        for scale in rounds:
            image = image + trust * (joint(scale).improve(image, work) - image)
        limits = (pick(start, axis=(1, 2, 3), keepdims=True) for pick in (np.min, np.max))
        image = np.clip(image, *limits)
        return image, joint(1).squared_error(image, work) if sample else 0 * image


def _expected_error(measurement: Measurement, image: Floats) -> Floats:
    if isinstance(operator := measurement.operator, Decimation):
        return lattice_variance(image, measurement.stored, operator, measurement.z_step)
    return hole_variance(image, measurement.stored, measurement.z_step)
