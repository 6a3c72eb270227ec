"""What a Richardson-Lucy step does to each voxel: its momentum, and its penalty on roughness."""

import numpy as np

from ..support.arrays import Floats, Ints
from .compiled import kernel


@kernel
def leap(
    pulls: Floats, sizes: Floats, floor: Floats, ahead: Floats, world: Floats, limits: Floats
) -> None:
    """Step from ``ahead`` to a new ``world``, and set ``ahead`` further on that way.

    The step multiplies by ``(pulls + inertia) * sizes``, and ends no lower than ``floor``. The
    momentum multiplies too, which keeps the light positive: by the change to some ``power``, less a
    share for ``braking`` where the step pulls back. A change beyond twofold counts as that,
    since more momentum overshoots.
    """
    inertia, power, braking = limits[0], limits[1], limits[2]
    one, two = np.float32(1), np.float32(2)
    for at in range(len(world)):
        factor = (pulls[at] + inertia) * sizes[at]
        light = max(factor * ahead[at], floor[at])
        change = min(max(light / world[at], one / two), two)
        exponent = power if (factor > one) == (change > one) else power * (one - braking)
        # Series, since the library's power is not vectorised. They are exact to float32 here.
        ratio = (change - one) / (change + one)
        series = np.float32(0)
        for odd in range(11, 0, -2):
            series = series * ratio * ratio + np.float32(1 / odd)
        growth, raised = two * ratio * series * exponent, one
        for order in range(8, 0, -1):
            raised = one + raised * growth * np.float32(1 / order)
        world[at], ahead[at] = light, light * raised


@kernel
def roughness_gradient(
    values: Floats, weights: Floats, offsets: Ints, start: int, gradient: Floats
) -> None:
    """Add half the gradient of the weighted squares of differences, for a run from ``start``.

    For each offset, ``weights`` has a row for the first differences, each to the next value, and
    one for the third, each from the previous value to the one after the next.
    """
    three = np.float32(3)
    for number in range(len(offsets)):
        step, first, third = offsets[number], weights[number, 0], weights[number, 1]
        # Views, since an index that might be negative keeps a loop from being vectorised.
        a, b, c = values[start - 3 * step :], values[start - 2 * step :], values[start - step :]
        d, e = values[start:], values[start + step :]
        f, g = values[start + 2 * step :], values[start + 3 * step :]
        to_d, to_e = first[start - step :], first[start:]
        at_b, at_c = third[start - 2 * step :], third[start - step :]
        at_d, at_e = third[start:], third[start + step :]
        for i in range(len(gradient)):
            total = to_d[i] * (d[i] - c[i]) - to_e[i] * (e[i] - d[i])
            total += at_b[i] * (d[i] - a[i] + three * (b[i] - c[i]))
            total -= three * at_c[i] * (e[i] - b[i] + three * (c[i] - d[i]))
            total += three * at_d[i] * (f[i] - c[i] + three * (d[i] - e[i]))
            total -= at_e[i] * (g[i] - d[i] + three * (e[i] - f[i]))
            gradient[i] += total
