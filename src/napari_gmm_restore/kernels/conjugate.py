"""A fixed, small number of conjugate-gradient steps."""

from collections.abc import Callable

import numpy as np

from ..support.arrays import Floats


def conjugate_gradients(
    apply: Callable[[Floats], Floats], target: Floats, steps: int, scaling: Floats | float = 1.0
) -> Floats:
    """Approach the solution of ``apply(x) = target`` from zero; ``scaling`` preconditions it.

    Unlike scipy's solver, this stops safely on a semidefinite system and needs no sparse imports.
    """
    solution, residual = np.zeros_like(target), target.copy()
    direction = scaling * residual
    size = first = float(np.vdot(residual, direction))
    for _ in range(steps):
        response = apply(direction)
        curvature = float(np.vdot(direction, response))
        if size <= 1e-10 * first or curvature <= 0:
            break
        solution += size / curvature * direction
        residual -= size / curvature * response
        scaled = scaling * residual
        size, before = float(np.vdot(residual, scaled)), size
        direction = scaled + size / before * direction
    return solution
