"""Simulated fields of nuclei and of spots, whose number is known."""

import numpy as np
from scipy import ndimage


def centres(rng, shape, count, apart, margin, steps):
    """Place points at random, no two closer than ``apart`` pixels."""
    found = np.empty((0, len(shape)))
    low = np.minimum(margin / steps, (np.array(shape) - 1) / 2)
    for _ in range(200 * count):
        point = rng.uniform(low, np.array(shape) - 1 - low)
        if len(found) < count and (np.linalg.norm((found - point) * steps, axis=1) > apart).all():
            found = np.vstack([found, point])
    return found


def nuclei(rng, shape, count, radius, apart=1.8, z_step=1.0, brightness=(0.5, 1.5)):
    """Return textured ellipsoids of about height 1, and their number. Under 2 radii, they touch."""
    steps = np.array([z_step, 1, 1][-len(shape) :])
    places = centres(rng, shape, count, apart * radius, radius, steps)
    grid, light = np.moveaxis(np.indices(shape), 0, -1), np.zeros(shape)
    for place in places:
        turn = np.linalg.qr(rng.normal(size=(len(shape),) * 2))[0]
        axes = radius * rng.uniform(0.85, 1.15) * rng.uniform(0.85, 1.15, len(shape))
        box = tuple(slice(max(int(c - 2 * radius), 0), int(c + 2 * radius)) for c in place)
        inside = np.linalg.norm((grid[box] - place) * steps @ turn / axes, axis=-1) < 1
        light[box][inside] = rng.uniform(*brightness)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), radius / 6 / steps)
    light *= 1 + 0.15 * texture / texture.std()
    return ndimage.gaussian_filter(light, 1 / steps), len(places)


def spots(rng, shape, count, width, apart=4.0, z_width=None):
    """Return Gaussian spots of height 1, at least ``apart`` deviations apart, and their number."""
    widths = np.array([z_width or width, width, width][-len(shape) :])
    places, light = centres(rng, shape, count, apart, 2.0, 1 / widths), np.zeros(shape)
    for place in places:
        lines = (
            np.exp(-0.5 * ((np.arange(n) - c) / w) ** 2)
            for n, c, w in zip(shape, place, widths, strict=True)
        )
        light += np.prod(np.broadcast_arrays(*np.ix_(*lines)), axis=0)
    return light, len(places)


def vignette(shape):
    y, x = np.ix_(*(np.linspace(-0.8, 1.2, n) for n in shape[-2:]))
    return np.broadcast_to(np.exp(-0.4 * (y**2 + x**2)), shape)
