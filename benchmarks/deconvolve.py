"""Deconvolution on an independent microscope, beside a peer that is stopped with the truth."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve

import napari_gmm_restore as gr

from . import common
from .microscope import Lens, View, best_lucy, kernel_of

WORLD, SIDE, PEAKS = (52, 120, 120), 80, (50, 1000)
REACH = (40, 100, 100)  # of a kernel: from any place in the world to any in the stack
LENSES = {
    "Widefield": Lens(1.35, 1.515, 0.56, (0.28, 0.11, 0.11)),
    "Confocal": Lens(1.25, 1.406, 0.56, (0.22, 0.08, 0.08), pinhole=1.0, excitation=0.51),
}
OFFSET, GAIN, READ_NOISE = 100.0, 2.0, 1.5
Z, Y, X = np.ix_(*(np.arange(n) - n // 2 for n in WORLD))


def grain(rng: np.random.Generator, width: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal(WORLD), (width / 2.5, width, width))
    return field / field.std()


def cell(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A bright membrane, dim cytoplasm and a mottled nucleus. Also return the objects' labels."""
    level = np.sqrt((Z / 8) ** 2 + (Y / 28) ** 2 + (X / 22) ** 2) + 0.04 * grain(rng, 6)
    nucleus = (Z / 4) ** 2 + ((Y - 5) / 11) ** 2 + (X / 12) ** 2 < 1
    light = 0.3 * (level < 1) + np.exp(-(((level - 1) / 0.07) ** 2))
    light += nucleus * np.exp(0.4 * grain(rng, 1.5))
    return ndimage.gaussian_filter(light, 0.5), (level < 1.3).astype(int)


def tissue(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Walls and nuclei of packed cells, which go on beyond every border."""
    seeds = rng.random(WORLD) < 2.5e-4
    distance, nearest = ndimage.distance_transform_edt(~seeds, (2.6, 1, 1), return_indices=True)
    owner = np.ravel_multi_index(tuple(nearest), WORLD)
    walls = ndimage.maximum_filter(owner, (1, 2, 2)) != ndimage.minimum_filter(owner, (2, 2, 2))
    light = 0.5 * walls * np.exp(0.4 * grain(rng, 8)) + (distance < 5) * (0.6 + owner % 5 / 3)
    return ndimage.gaussian_filter(light, (0.4, 0.8, 0.8)) + 0.02, np.zeros(WORLD, int)


def spots(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Spots below the resolution, at any fraction of a voxel, over a faint background."""
    light, labels = np.full(WORLD, 2e-5), np.zeros(WORLD, int)
    for number, (row, column) in enumerate(itertools.product((-27, -9, 9, 27), repeat=2), 1):
        z, y, x = rng.uniform((-7, row - 2, column - 2), (7, row + 2, column + 2))
        spot = np.exp(-((Z - z) ** 2 / 0.4 + (Y - y) ** 2 / 0.8 + (X - x) ** 2 / 0.8))
        light += rng.uniform(0.7, 1) * spot / spot.sum()
        labels[(abs(Z - z) <= 4) & (np.hypot(Y - y, X - x) <= 6)] = number
    return light, labels


def flat_cell(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A cell that has spread on the glass, with fibres."""
    outline = np.hypot(Y / 32, X / 27) + 0.06 * grain(rng, 8)[:1]
    fibres = np.exp(-((grain(rng, 5)[:1] / 0.12) ** 2))
    light = (outline < 1) * (0.3 + fibres) * np.exp(-((Z + 0.5) ** 2) / 1.5)
    return ndimage.gaussian_filter(light, (0, 0.6, 0.6)), (outline < 1.2) * np.ones(WORLD, int)


SCENES = {
    "Cell": (cell, 28),
    "Tissue": (tissue, 28),
    "Spots": (spots, 28),
    "Thin stack": (flat_cell, 6),
}
# The microscope, the scene, the medium's index, the depth in it, and the peak photons.
ABERRATED = (
    ("Widefield", "Cell", 1.38, 10, 1000),
    ("Widefield", "Cell", 1.46, 12, 200),
    ("Widefield", "Spots", 1.38, -10, 300),
    ("Widefield", "Tissue", 1.38, 10, 1000),
    ("Confocal", "Spots", 1.33, 10, 300),
)


def gain(image: np.ndarray, recorded: np.ndarray, clean: np.ndarray) -> float:
    return common.psnr(image, clean) - common.psnr(recorded, clean)


def described(lens: Lens, **flaws: float) -> gr.Psf:
    optics = lens.na, 1000 * lens.wavelength, lens.index
    if lens.pinhole is None:
        return gr.Psf.widefield(*optics, **flaws)
    return gr.Psf.confocal(
        *optics, excitation=1000 * lens.excitation, pinhole=lens.pinhole, **flaws
    )


def stack_scores(scene: str, lens: Lens, peak: float, error: float, seed: int = 0) -> list:
    """The product is told the optics, or both are given a kernel that is ``error`` too wide."""
    rng, (make, depth) = np.random.default_rng(seed), SCENES[scene]
    true, (light, labels) = kernel_of(lens, REACH), make(rng)
    wider = {"wavelength": lens.wavelength * error, "excitation": (lens.excitation or 0) * error}
    told = true if error == 1 else kernel_of(replace(lens, **wider), REACH)
    if error == 1 and lens.pinhole is None:  # the unit that the manual states
        box = np.round(np.multiply((18, 15, 15), lens.wavelength) / lens.voxel).astype(int)
        unit = true[tuple(slice(r - b, r + b + 1) for r, b in zip(REACH, box, strict=True))].sum()
        true = told = true / unit
    view = View(true, WORLD, (depth, SIDE, SIDE))
    light *= peak / view.seen(light).max()
    clean, labels = light[view.inside], labels[view.inside]
    photons = rng.poisson(view.seen(light)) + rng.normal(0, READ_NOISE, clean.shape)
    peer = best_lucy(View(told, WORLD, clean.shape), photons, clean)
    psf = described(lens) if error == 1 else told
    result = gr.restore(OFFSET + GAIN * photons, axes="ZYX", spacing=lens.voxel, psf=psf)
    ours, deviation = (result.image - OFFSET) / GAIN, np.sqrt(result.variance) / GAIN

    def worst_light(image: np.ndarray) -> float | str:
        index = np.arange(1, labels.max() + 1)
        shares = np.divide(*(ndimage.sum_labels(a, labels, index) for a in (image, clean)))
        return float(100 * max(shares - 1, key=abs)) if len(index) else ""

    gains = [gain(image, photons, clean) for image in (peer, ours)]
    covered = (abs(ours - clean) <= 1.96 * deviation)[clean > 0.15 * clean.max()]
    return [*gains, gains[1] - gains[0], worst_light(peer), worst_light(ours), 100 * covered.mean()]


def stack_rows(seed: int = 0) -> Iterator[list]:
    conditions = [(peak, 1.0) for peak in PEAKS] + [(PEAKS[0], 1.1), (PEAKS[1], 1 / 1.1)]
    means, in_range = [], 0
    for (name, lens), scene in itertools.product(LENSES.items(), SCENES):
        scores = (stack_scores(scene, lens, *condition, seed) for condition in conditions)
        peer, ours, leads, *lights, covered = zip(*scores, strict=True)
        means.append([np.mean(peer), np.mean(ours)])
        in_range += sum(85 <= each <= 99 for each in covered)
        worst = ["" if "" in each else f"{max(each, key=abs):+.0f}" for each in lights]
        span = f"{min(covered):.0f}-{max(covered):.0f}"
        yield [
            f"{name} {scene.lower()}",
            *means[-1],
            min(leads),
            " / ".join(filter(None, worst)),
            span,
        ]
    count = f"85-99 in {in_range} of {len(means) * len(conditions)}"
    yield ["**Mean**", *np.mean(means, axis=0), "", "", count]


def likeness(image: np.ndarray, truth: np.ndarray, shifts: np.ndarray) -> float:
    """Return the best correlation over shifts along Z, since the depth of a focus is arbitrary."""
    moved = (ndimage.shift(image, (by, 0, 0), order=1, mode="nearest") for by in shifts)
    return max(np.corrcoef(each[4:-4].flat, truth[4:-4].flat)[0, 1] for each in moved)


def aberrated_rows(seed: int = 0) -> Iterator[list]:
    for name, scene, medium, deep, peak in ABERRATED:
        lens, (make, depth) = replace(LENSES[name], medium=medium, depth=deep), SCENES[scene]
        rng, view = np.random.default_rng(seed), (WORLD, (depth, SIDE, SIDE))
        view, light = View(kernel_of(lens, REACH), *view), make(rng)[0]
        light *= peak / view.seen(light).max()
        clean = light[view.inside]
        photons = rng.poisson(view.seen(light)) + rng.normal(0, READ_NOISE, clean.shape)
        ideal, fitted = (
            gr.restore(OFFSET + GAIN * photons, axes="ZYX", spacing=lens.voxel, psf=psf)
            for psf in (described(lens, aberration=0), described(lens))
        )
        images = best_lucy(view, photons, clean), ideal.image, fitted.image
        scores = (likeness(image, clean, np.arange(-4, 4.1, 0.25)) for image in images)
        found = fitted.psf.parameters["aberration"]
        case = f"{name} {scene.lower()}, {peak} photons"
        yield [
            f"{case}, {deep:+} µm into {medium}",
            found,
            *(-10 * np.log10(1 - r**2) for r in scores),
        ]


def plane_scores(world: np.ndarray, peak: float) -> list[float]:
    rng, kernel = np.random.default_rng(0), ndimage.gaussian_filter(np.pad([[1.0]], 8), 2)
    low, high = world.min(), np.percentile(world, 99.9)
    world = peak * (np.minimum((world - low) / (high - low), 1) + 0.02)
    clean, photons = world[8:-8, 8:-8], rng.poisson(fftconvolve(world, kernel, "valid"))
    view = View(kernel[None], (1, *world.shape), (1, *clean.shape))
    inputs = photons, gr.restore(photons).image
    peers = [gain(best_lucy(view, each[None], clean[None])[0], photons, clean) for each in inputs]
    result = gr.restore(photons, psf=kernel)
    ours = gain(result.image, photons, clean)
    errors = (result.image - clean) ** 2
    return [*peers, ours, ours - peers[1], *common.calibration(errors, result.variance)]


def plane_rows(data: Path) -> Iterator[list]:
    worlds = [reference[168:344, 168:344] for _, reference in common.fmd(data).values()]
    for peak in (30, 300):
        each = np.array([plane_scores(world, peak) for world in worlds])
        means = each.mean(axis=0)
        yield [peak, *means[:3], each[:, 3].min(), *means[4:]]


def real_rows(data: Path) -> Iterator[list]:
    folder, psf = data / "blur", gr.Psf.widefield(1.45, 461, 1.512)
    nuclei = common.read(folder / "nuclei-widefield.tif")
    options = {"axes": "ZYX", "spacing": (0.3, 0.13, 0.13), "psf": psf}
    whole = gr.restore(nuclei, **options).image[12:-12]
    cut = gr.restore(nuclei[6:-6], **options).image[6:-6]
    change = "Nuclei, six slices cut off each end: change of the middle 16"
    yield [f"{change}, in % of their deviation", 100 * np.std(cut - whole, mean=0) / whole.std()]
    yield [f"{change}, in % of their mean", 100 * (cut.mean() / whole.mean() - 1)]
    widefield, confocal = (
        common.read(folder / f"nucleus-{n}.tif") for n in ("widefield", "confocal")
    )
    psf = gr.Psf.widefield(1.2, 461, 1.333)
    result = gr.restore(widefield, axes="ZYX", spacing=(0.5, 0.512, 0.512), psf=psf)
    # The scan is smoothed against its noise, and lies a little to one side.
    confocal = ndimage.gaussian_filter(confocal.astype(float), 0.6)
    confocal = ndimage.shift(confocal, (0, 0.2, 3.7), order=1, mode="nearest")[:, 8:-8, 8:-8]
    for name, image in (("input", widefield), ("ours", result.image)):
        score = likeness(confocal, image[:, 8:-8, 8:-8], np.arange(-3.2, -1.1, 0.25))
        yield [f"Widefield nucleus: correlation with a confocal scan in %, {name}", 100 * score]
    bars, psf, truth = (common.read(folder / f"bars-{n}.tif") for n in ("blurred", "psf", "truth"))
    for name, image in (("input", bars), ("ours", gr.restore(bars, axes="ZYX", psf=psf).image)):
        yield [
            f"Bars: correlation with the truth, {name}",
            np.corrcoef(image.flat, truth.flat)[0, 1],
        ]


def run(data: Path) -> None:
    header = ["Scene", "Richardson-Lucy", "Ours", "Our smallest lead"]
    header += ["Worst error of an object's light, %: theirs / ours", "95 % coverage"]
    common.table("Simulated stacks: dB gained", header, stack_rows())
    header = ["Scene", "Found, waves RMS", "Richardson-Lucy with the true PSF"]
    header += ["Ours with the ideal PSF", "Ours"]
    common.table("Spherical aberration: dB above a constant", header, aberrated_rows())
    header = ["Peak photons", "Richardson-Lucy", "The same after denoising", "Ours"]
    header += ["Our smallest lead over that", "Error / variance", "95 % coverage"]
    common.table("FMD references blurred by 2 pixels: dB gained", header, plane_rows(data))
    common.table("Public stacks", ["Measure", "Value"], real_rows(data))
