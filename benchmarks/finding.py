"""Counts of found objects, and whether their errors hold between captures."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage, stats
from skimage.feature import peak_local_max
from skimage.filters import threshold_otsu

import napari_gmm_restore as gr

from . import specimens
from .common import read, table, timed

PLANE, VOLUME = (512, 512), (24, 160, 160)


def paired(first, second):
    """Return the rows of the objects that each overlap the other most."""
    both = (first.labels > 0) & (second.labels > 0)
    overlap = np.zeros((first.count, second.count))
    np.add.at(overlap, (first.labels[both] - 1, second.labels[both] - 1), 1)
    rows, others = np.arange(first.count), overlap.argmax(axis=1)
    mutual = (overlap.argmax(axis=0)[others] == rows) & overlap.any(axis=1)
    return rows[mutual], others[mutual]


def agreement(first, second):
    """Return, for each object in both, whether its size, total and mean are within 1.96 errors."""
    rows, others = paired(first, second)
    columns = (("size", "size_error"), ("total", "total_error"), ("mean", "standard_error"))
    return np.array(
        [
            abs(first.table[value][rows] - second.table[value][others])
            < 1.96 * np.hypot(first.table[error][rows], second.table[error][others])
            for value, error in columns
        ]
    )


def compared(name, first, second, *before):
    counts = (f"{each.count} ± {each.count_error:.1f}" for each in (first, second))
    agreed = agreement(first, second)
    return [name, *before, *counts, *(f"{100 * a.mean():.0f}" for a in agreed)]


def plain_count(image, kind="cells", spacing=None, **_):
    """Count by the textbook: peaks of the depth in Otsu's foreground, or peaks of 4 sigma."""
    steps = np.array(spacing or [1] * image.ndim)
    smooth = ndimage.gaussian_filter(image.astype(float), 1.5 / steps)
    if kind == "spots":
        level = np.median(smooth) + 4 * stats.median_abs_deviation(smooth, None, scale="normal")
        return len(peak_local_max(smooth, threshold_abs=level, exclude_border=False))
    inside = smooth > threshold_otsu(smooth.ravel())
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside, steps), 1 / steps)
    return len(peak_local_max(depth, min_distance=5, threshold_abs=2, exclude_border=False))


def simulated():
    rng = np.random.default_rng(0)
    nuclei = specimens.nuclei(rng, PLANE, 200, 10)
    volume = {"axes": "ZYX", "spacing": (2, 1, 1)}
    fields = {
        "Nuclei, some touching, 20 photons over 5": (nuclei, 20, 5, {}),
        "The same, 5 photons over 5": (nuclei, 5, 5, {}),
        "The same, 30 over 30, unevenly lit": (nuclei, 30, 30, {}),
        "Nuclei that cover half of the field": (specimens.nuclei(rng, PLANE, 450, 10), 20, 5, {}),
        "Nuclei jammed together": (specimens.nuclei(rng, PLANE, 600, 10), 20, 5, {}),
        "Nuclei in 3-D": (specimens.nuclei(rng, VOLUME, 80, 8, 2, z_step=2), 15, 5, volume),
        **{
            f"Spots of 4 sigma, deviation {width} px": (
                specimens.spots(rng, PLANE, 300, width), 40, 100, {"kind": "spots"},
            )
            for width in (1, 1.3, 2)
        },
        "Spots of 4 sigma in 3-D": (
            specimens.spots(rng, VOLUME, 200, 1.3), 40, 100, {"kind": "spots", **volume},
        ),
    }  # fmt: skip
    for name, ((light, count), height, level, options) in fields.items():
        light = (level + height * light) * (specimens.vignette(PLANE) if "uneven" in name else 1)
        images = [rng.poisson(light) for _ in range(2)]
        found = [gr.find_objects(image, **options) for image in images]
        yield compared(name, *found, count, plain_count(images[0], **options))


def real(data):
    scanner = sorted((data / "pairs" / "scanner").iterdir())
    pairs = {p.stem: (data / "fmd" / "raw" / p.name, p) for p in sorted(data.glob("fmd/again/*"))}
    images = {name: list(map(read, paths)) for name, paths in pairs.items()}
    images["Nikon confocal"] = list(map(read, scanner))
    images["sCMOS, TIRF"] = read(data / "series" / "tirf-still.tif")[:2]
    for kind in ("cells", "spots"):
        pooled = []
        for name, (first, second) in images.items():
            # The lamp and bleaching are no part of the error.
            second = second * first.mean() / second.mean()
            found = [gr.find_objects(each, kind=kind) for each in (first, second)]
            pooled += [agreement(*found)] if name in pairs else []
            yield compared(f"{name}, {kind}", *found)
        shares = 100 * np.hstack(pooled).mean(axis=1)
        yield [f"**All four of FMD, {kind}**", "", "", *(f"**{each:.0f}**" for each in shares)]


def speed(data):
    image = read(data / "fmd" / "raw" / "Confocal_MICE.png")
    for frame in (image[:256, :256], image, np.tile(image, (2, 2))):
        ratios = []
        for quality in ("fast", "balanced"):
            calls = (
                gr.restore,
                lambda *a, **k: sum(1 for _ in gr.repeats(*a, **k)),
                gr.find_objects,
            )
            times = [
                [timed(partial(f, frame, quality=quality))[1] for f in calls] for _ in range(2)
            ]
            plain, *others = np.min(times, axis=0)
            ratios += [f"{each / plain:.1f}" for each in others]
        yield [" x ".join(map(str, frame.shape)), *ratios]


def run(data: Path) -> None:
    warnings.simplefilter("ignore")
    header = ["Count", "In a second capture", "Sizes", "Totals", "Means"]
    title = "and per cent of objects that agree between two captures within 1.96 errors"
    table(f"Simulated: counts, {title}", ["Field", "True", "Plain peer", *header], simulated())
    table(f"Real: counts, {title}", ["Field", *header], real(data))
    kinds = [f"{what}, {q}" for q in ("fast", "balanced") for what in ("12 repeats", "Find")]
    table("Time in plain runs, on two cores", ["Image", *kinds], speed(data))
