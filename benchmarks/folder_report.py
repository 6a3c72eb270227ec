"""Whether the report of a folder finds the spoilt files, and what it costs."""

import csv
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile
from scipy import ndimage

from napari_gmm_restore import Recipe
from napari_gmm_restore.runs import reporting
from napari_gmm_restore.runs.folder import restore_folder
from napari_gmm_restore.runs.inspection import Inspection, ranked
from napari_gmm_restore.runs.settings import Request
from napari_gmm_restore.support.storage import NO_INPUTS

from . import specimens
from .common import read, table, timed

SIDE, FILES, OFFSET, CEILING = 256, 20, 100, 4095
FAULTS = ("saturated", "dark", "defocused", "aborted")


def scenes(data):
    """Name ways to draw the light of a field, of about height 1."""

    def crops(*names):
        images = [read(data / "fmd" / "reference" / f"{name}.png") for name in names]

        def crop(rng):
            image, (top, left) = images[rng.integers(len(images))], rng.integers(257, size=2)
            image = (image - np.percentile(image, 1)).clip(0)
            return image[top : top + SIDE, left : left + SIDE] / np.percentile(image, 99)

        return crop

    shape = (SIDE, SIDE)
    return {
        "Simulated nuclei": lambda rng: specimens.nuclei(rng, shape, rng.integers(15, 60), 10)[0],
        "Simulated spots": lambda rng: specimens.spots(rng, shape, rng.integers(50, 200), 1.5)[0],
        "Crops of mitochondria": crops("Confocal_BPAE_R"),
        "Crops of brain": crops("Confocal_MICE", "TwoPhoton_MICE"),
        "Crops of actin, two microscopes": crops("Confocal_BPAE_G", "TwoPhoton_BPAE_G"),
    }


def frame(light, fault, rng):
    photons = (0.1 + light) * 40 * rng.uniform(0.8, 1.25)
    photons = ndimage.gaussian_filter(photons, 3) if fault == "defocused" else photons
    photons = photons / 8 if fault == "dark" else photons
    gain = CEILING / np.quantile(photons, 0.8) if fault == "saturated" else 8
    image = (OFFSET + gain * rng.poisson(photons) + rng.normal(0, 4, light.shape)).clip(0, CEILING)
    image[SIDE * 6 // 10 :] *= fault != "aborted"
    return image.astype(np.uint16)


def score(scene, seed):
    """Return how many spoilt files come first, how many with the right word, and false alarms."""
    rng = np.random.default_rng(seed)
    faults = rng.permutation([*FAULTS, *["good"] * (FILES - len(FAULTS))])
    with tempfile.TemporaryDirectory() as name:
        for number, fault in enumerate(faults):
            tifffile.imwrite(Path(name, f"{number:02}_{fault}.tif"), frame(scene(rng), fault, rng))
        restore_folder(Request(Recipe(quality="fast")), name, Path(name, "out"))
        with Path(name, "out", "report.csv").open(encoding="utf-8-sig") as file:
            rows = [(row["file"][4:-4], row["reason"].lower()) for row in csv.DictReader(file)]
    first = sum(fault != "good" and bool(reason) for fault, reason in rows[: len(FAULTS)])
    named = sum(fault.replace("defocused", "out of focus") in reason for fault, reason in rows)
    return first, named, sum(fault == "good" and bool(reason) for fault, reason in rows)


def cost(side, quality):
    """Return the share of a folder run that goes into its report, in per cent."""
    rng, seconds = np.random.default_rng(0), []

    def counted(function):
        def call(*arguments):
            value, taken = timed(lambda: function(*arguments))
            seconds.append(taken)
            return value

        return call

    parts = {name: counted(getattr(reporting, name)) for name in ("ranked", "write_report")}
    with (
        tempfile.TemporaryDirectory() as name,
        patch.multiple(reporting, **parts),
        patch.object(Inspection, "of", counted(Inspection.of)),
    ):
        for number in range(FILES):
            light = specimens.nuclei(rng, (side, side), side // 6, 10)[0]
            tifffile.imwrite(Path(name, f"{number}.tif"), frame(light, "good", rng))
        request = Request(Recipe(quality=quality))
        total = timed(lambda: restore_folder(request, name, Path(name, "out")))[1]
    return f"{100 * sum(seconds) / (total - sum(seconds)):.1f}"


def page_size(channels):
    """Return the megabytes for 1,000 files of pure noise, whose thumbnails are the largest."""
    image, files = np.random.default_rng(0).normal(size=(channels, SIDE, SIDE)), []
    request = Request(Recipe(quality="fast", strength=0, axes="CYX"))
    with tempfile.TemporaryDirectory() as name:
        tifffile.imwrite(
            Path(name, "noise.tif"), image, metadata={"axes": "CYX"}, photometric="minisblack"
        )
        with patch.object(reporting, "ranked", lambda own: files.extend(own) or ranked(own)):
            restore_folder(request, name, Path(name, "out"))
        page = reporting.write_report(ranked(files * 1000), 1000, Path(name, "out"), NO_INPUTS)
        return f"{page.stat().st_size / 1e6:.0f}"


def run(data: Path) -> None:
    warnings.simplefilter("ignore")
    rows = (
        [
            name,
            *(
                ", ".join(map(str, each))
                for each in zip(*(score(scene, seed) for seed in range(4)), strict=True)
            ),
        ]
        for name, scene in scenes(data).items()
    )
    header = ["Folder", "Of the 4, on top", "With the right reason", "Good files flagged"]
    table("Four folders of 20, each with four spoilt frames", header, rows)
    sides = (128, 256, 512)
    rows = ([q, *(cost(side, q) for side in sides)] for q in ("fast", "balanced"))
    table("Per cent added to a run of 20", ["Quality", *(f"{n} x {n}" for n in sides)], rows)
    table(
        "Megabytes for 1,000 files of noise", ["Grey", "Three channels"], [map(page_size, (1, 3))]
    )
