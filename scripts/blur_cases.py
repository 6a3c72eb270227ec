"""Random scenes through random optics, on which the blur solver is tried. No benchmark has any."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.microscope import Lens, View, kernel_of

from .simulated_captures import (
    bodies,
    filaments,
    fluorescence,
    leaves,
    photograph,
    random_field,
    spots,
    spread,
)

_OBJECTIVES = ((1.4, 1.515), (1.2, 1.333), (0.8, 1.0), (1.3, 1.515), (1.05, 1.405))
_LENSES = 15


class Case(NamedTuple):
    """Arrays are (Z, Y, X). ``kernel`` is the PSF that the solver is told."""

    clean: np.ndarray
    recorded: np.ndarray
    kernel: np.ndarray
    z_step: float


def _specimen(rng: np.random.Generator, shape: tuple[int, ...], z_step: float) -> np.ndarray:
    if rng.random() < 0.5:
        light = fluorescence(rng, shape, z_step)
    else:  # with detail far below the resolution
        kinds = rng.permutation([filaments, spots, bodies, bodies])[: rng.integers(1, 3)]
        light = sum(spread(rng, 0.3, 3) * kind(rng, shape) for kind in kinds)
        light = ndimage.gaussian_filter(light, spread(rng, 0.25, 1) * np.array([1 / z_step, 1, 1]))
    if rng.random() < 0.25:
        light *= np.exp(spread(rng, 0.03, 0.3) * rng.standard_normal(shape))
    return light + 1e-9


def _points(rng: np.random.Generator, shape: tuple[int, ...], z_step: float) -> np.ndarray:
    """Small objects on a dark ground, which the steps would gather into single voxels."""
    count = int(np.prod(shape) * spread(rng, 2e-4, 4e-3) / shape[0] ** 0.7) + 4
    light, sizes = np.zeros(shape), rng.uniform(0.3, 1.3) * rng.lognormal(0, 0.1, count)
    depth, unlike = max(1.3 / z_step, 0.6) * rng.uniform(0.7, 1.3), rng.uniform(0, 0.7)
    for place, size in zip(rng.uniform(0, np.subtract(shape, 1), (count, 3)), sizes, strict=True):
        box = tuple(
            slice(max(int(p) - 6, 0), min(int(p) + 8, n)) for p, n in zip(place, shape, strict=True)
        )
        z, y, x = (grid - p for grid, p in zip(np.ogrid[box], place, strict=True))
        spot = np.exp(-0.5 * ((z / depth) ** 2 + y**2 + x**2) / size**2)
        light[box] += rng.lognormal(0, unlike) * spot / spot.sum()
    return light + light.mean() * spread(rng, 0.003, 5)


def _cells(rng: np.random.Generator, shape: tuple[int, ...], z_step: float) -> np.ndarray:
    """Membranes that lie every way, some around stained bodies. Level ones hide in the haze."""
    size = rng.uniform(4, 12)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), (size / z_step, size, size))
    gradients = np.linalg.norm(np.gradient(field, z_step, 1, 1), axis=0)
    light = np.exp(-((field / gradients / rng.uniform(0.8, 2)) ** 2))
    light += rng.uniform(0, 1.5) * (field > rng.uniform(0, 1.5) * field.std())
    light *= np.exp(rng.uniform(0, 0.4) * random_field(rng, shape, spread(rng, 1, 6)))
    return ndimage.gaussian_filter(light, 0.5) + spread(rng, 0.003, 0.1)


def _recorded(
    rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray, stack: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    view = View(kernel, light.shape, stack)
    light = light * spread(rng, 12, 5000) / np.quantile(view.seen(light), 0.997)
    if rng.random() < 0.1:
        beads = tuple(rng.integers(stack, size=(rng.integers(1, 5), 3)).T)
        light[view.inside][beads] += view.seen(light).max() * spread(rng, 3, 200) / kernel.max()
    seen, kind = view.seen(light).astype(float), rng.random()
    if kind < 0.08:
        noise = rng.normal(0, np.sqrt(seen.mean()) * spread(rng, 0.1, 2), stack)
    else:
        noise = rng.poisson(seen) - seen + rng.normal(0, rng.uniform(0, 2), stack)
    if kind > 0.9:
        noise = ndimage.gaussian_filter(noise, (0, rng.uniform(0, 0.6), rng.uniform(0.4, 0.7)))
    return light[view.inside], seen + noise


def plane(seed: int) -> Case:
    rng, side = np.random.default_rng([1, seed]), 176
    if seed % 5 == 0:
        light = leaves(rng, side)[None] ** 2 if seed % 20 == 5 else photograph(rng, side)[0] ** 2
    elif seed % 7 == 1:
        light = _points(rng, (1, side, side), 1)
    else:
        light = _specimen(rng, (1, side, side), 1)
        light += light.mean() * spread(rng, 0.003, 2)
    errors = (1, rng.uniform(0.9, 1.1) if rng.random() < 0.2 else 1)
    if seed % 4:
        sigma, point = spread(rng, 0.8, 3.6), np.pad([[1.0]], 16)
        true, told = (ndimage.gaussian_filter(point, sigma * each)[None] for each in errors)
    else:
        pixel = spread(rng, 0.03, 0.11)
        lenses = (Lens(1.2, 1.333, 0.52 * each, (1, pixel, pixel)) for each in errors)
        true, told = (kernel_of(lens, (0, 40, 40)) for lens in lenses)
    return Case(*_recorded(rng, light, true, (1, 128, 128)), told, 1.0)


def paint(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """In one case of six: strokes or blots on one slice or on all, or a slice that was lost."""
    rng, mask = np.random.default_rng([4, seed]), np.zeros(shape, bool)
    if rng.random() < 1 / 6:
        field = ndimage.gaussian_filter(rng.standard_normal(shape[1:]), spread(rng, 2, 12))
        field, slices = abs(field) if rng.random() < 0.5 else field, rng.integers(shape[0])
        share = 1 if shape[0] > 4 and rng.random() < 0.25 else spread(rng, 0.03, 0.2)
        mask[slices if share == 1 or rng.random() < 0.4 else ...] = field <= np.quantile(
            field, share
        )
    return mask


def _lens(number: int) -> Lens:
    rng, (na, index) = np.random.default_rng([3, number]), _OBJECTIVES[number % 5]
    wavelength = rng.uniform(0.45, 0.65)
    pixel = wavelength / na * spread(rng, 0.14, 0.42)
    step = wavelength / (index - np.sqrt(index**2 - na**2)) * spread(rng, 0.2, 0.65)
    confocal = {"pinhole": rng.uniform(0.7, 2), "excitation": 0.92 * wavelength}
    voxel = (step, pixel, pixel)
    return Lens(na, index, wavelength, voxel, **(confocal if number % 3 == 2 else {}))


def volume(seed: int) -> Case:
    rng, number = np.random.default_rng([2, seed]), seed % _LENSES
    lens, stack = _lens(number), (int(rng.choice([4, 8, 12, 16, 24, 32])), 56, 56)
    side, z_step = 56 + 2 * rng.integers(16, 44), lens.voxel[0] / lens.voxel[1]
    world = (stack[0] + 2 * rng.integers(4, 20), side, side)
    are_points = seed % 7 in (1, 4)
    light = (_points if are_points else _cells if seed % 7 in (2, 5, 6) else _specimen)(
        rng, world, z_step
    )
    if not are_points and rng.random() < 0.5:  # an object with empty space around it
        places = np.ix_(*(np.arange(w) - w / 2 for w in world))
        radii = (stack[0] * rng.uniform(0.15, 0.5) + 1, *rng.uniform(12, 40, 2))
        level = sum((p / r) ** 2 for p, r in zip(places, radii, strict=True))
        body = ndimage.gaussian_filter(1.0 * (level + 0.2 * random_field(rng, world, 4) < 1), 0.7)
        light = (light + light.mean() * rng.uniform(0, 2)) * (body + 1e-4)
    reach = (36, 84, 84) if lens.pinhole is None else (14, 24, 24)
    true = told = kernel_of(lens, reach)
    if (flaw := rng.random()) < 0.15:
        told = kernel_of(replace(lens, na=lens.na * (0.93, 1.05)[number % 2]), reach)
    elif flaw < 0.35:
        medium = 1.47 if lens.index < 1.45 else max(1.38, lens.na + 0.02)
        true = kernel_of(replace(lens, medium=medium, depth=2 + number % 4), reach)
    if seed % 10 == 9:
        sigmas = spread(rng, 0.8, 2.2) * np.array([rng.uniform(0.6, 1.4), 1, 1])
        true = told = ndimage.gaussian_filter(np.pad([[[1.0]]], 12), sigmas)
    return Case(*_recorded(rng, light, true, stack), told, z_step)
