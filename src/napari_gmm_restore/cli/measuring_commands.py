"""The commands that make tables of objects: measure and find."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..api.checks import check_spacing
from ..api.objects.finding import KINDS
from ..api.objects.measuring import checked_interval
from ..formats.image import ImageFile
from ..formats.mask_files import check_mask_file, read_mask, read_objects
from ..formats.reading import is_image
from ..formats.writing import write_image
from ..priors.auto import QUALITIES
from ..runs.listing import ListedImage
from ..runs.measuring import (
    OUTLINES_LEFT_OUT,
    channel_number,
    describe_count,
    describe_motion,
    find_in_image,
    frames_in,
    label_files,
    labels_file,
    labels_for,
    measure_image,
)
from ..runs.object_tables import counts_table, saving_tables
from ..runs.planning import targets_in
from ..runs.settings import Request
from ..runs.store import check_distinct, tagged
from ..support.arrays import AnyArray
from ..support.storage import Inputs, check_output
from ..support.tables import Table
from . import options as flags
from .many_files import for_each, listed_images, note_guess
from .recipe_flags import build_recipe, check_inversion, checked_sigma
from .terminal import printable, progress_bar, reporting, say

_Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="The table, a .csv file.")
]
_Ratio = Annotated[
    tuple[str, str] | None,
    typer.Option(metavar="A B", help="Also divide channel A by B, by name or number from 0."),
]
_Baseline = Annotated[
    str | None,
    typer.Option(metavar="FRAMES", help="Also give the change over these frames, such as 0-9."),
]
_Interval = Annotated[
    float | None,
    typer.Option(metavar="S", help="The seconds between frames. Default: the file's."),
]
_Follow = Annotated[
    bool,
    typer.Option(
        "--follow-motion/--no-follow-motion",
        help="Let outlines that serve all frames move with the specimen.",
    ),
]


def measure(
    inputs: flags.Inputs,
    labels: Annotated[
        Path,
        typer.Option(
            metavar="FILE|FOLDER",
            help="The objects: an image with a number for each, or ImageJ's .roi or RoiSet.zip. "
            "In a folder, each image's have its name, with or without an ending such as _labels.",
        ),
    ],
    output: _Output,
    background: Annotated[
        str | None,
        typer.Option(
            metavar="ring|N",
            help="Also give each mean less a ring around the object, or less the region with "
            "the label N.",
        ),
    ] = None,
    ratio: _Ratio = None,
    baseline: _Baseline = None,
    interval: _Interval = None,
    follow_motion: _Follow = True,
    image: flags.Choice = None,
    stack: flags.Stack = None,
    mask: flags.Mask = None,
    invert_mask: flags.InvertMask = False,
    sigma: flags.Sigma = None,
    axes: flags.Axes = None,
    spacing: flags.Voxel = None,
    recipe: flags.RecipeFile = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
) -> None:
    """Measure the size and intensity of objects, with standard errors, into one CSV.

    Give the images as they were recorded. Objects outlined on one channel are measured on all.
    """

    def measure_one(listed: ListedImage) -> list[Table]:
        opened, missing = _opened(listed, request, mask, invert_mask)
        own = labels if files is None else labels_for(listed.source, files)
        numbers, names = read_objects(own, request.described(opened))
        with progress_bar(listed.label(short=True)) as progress:
            asked = {"names": names, "ratio": _channels(opened, ratio), "progress": progress, **how}
            table = measure_image(request, opened, numbers, missing, **asked)
        count = len(np.unique(table["label"]))
        say(f"{listed.label()}: {count} objects. {describe_motion(table)}".strip())
        return [table]

    with reporting():
        how = _shared_options(baseline, interval, follow_motion, workers)
        how["background"] = _checked_background(background)
        settings = build_recipe(recipe, (), method=None, noise=checked_sigma(sigma))
        request = Request(replace(settings, psf=None), axes, check_spacing(spacing))
        marks, files = _checked_files(output, mask, invert_mask), None
        if labels.is_dir() and not is_image(labels):
            homes = {(p if p.is_dir() and not is_image(p) else p.parent).resolve() for p in inputs}
            files = label_files(labels, labels.resolve() in homes)
        else:
            check_mask_file(labels)
            marks.append(labels)
        marks += [path for paths in (files or {}).values() for path in paths]
        images = listed_images(inputs, image, stack, marks, recorded=True)
        _tabulate(images, measure_one, output, _inputs(images, marks), overwrite)
        say(OUTLINES_LEFT_OUT)


def find(
    inputs: flags.Inputs,
    output: _Output,
    kind: Annotated[
        str, flags.choice("--kind", KINDS, "Bright areas such as nuclei, or round peaks.")
    ] = KINDS[0],
    diameter: Annotated[
        float | None,
        typer.Option(metavar="D", help="A typical object's, in pixels. Default: estimated."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            metavar="T",
            help="The intensity at a cell's outline, or a spot's least height. Default: what "
            "stands out of the noise.",
        ),
    ] = None,
    channel: Annotated[
        str | None,
        typer.Option(metavar="N|NAME", help="Where to look. Default: the first, or RGB's sum."),
    ] = None,
    combine_frames: Annotated[
        bool,
        typer.Option("--combine-frames", help="Look once in the mean of a movie, for traces."),
    ] = False,
    save_labels: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also write each image's objects, as NAME_labels."),
    ] = None,
    background: Annotated[
        str | None,
        flags.choice("--background", ("ring",), "Also give each mean less a ring around it."),
    ] = None,
    ratio: _Ratio = None,
    baseline: _Baseline = None,
    interval: _Interval = None,
    follow_motion: _Follow = True,
    image: flags.Choice = None,
    stack: flags.Stack = None,
    mask: flags.Mask = None,
    invert_mask: flags.InvertMask = False,
    quality: Annotated[
        str | None, flags.choice("--quality", QUALITIES, "Of the denoising. Default: balanced.")
    ] = None,
    sigma: flags.Sigma = None,
    axes: flags.Axes = None,
    spacing: flags.Voxel = None,
    recipe: flags.RecipeFile = None,
    overwrite: flags.Overwrite = False,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
) -> None:
    """Find, count and measure bright cells or spots, with errors that include their outlines'.

    Give the images as they were recorded. The counts are printed, and written to NAME_counts.csv.
    """

    def find_one(listed: ListedImage) -> list[Table]:
        opened, missing = _opened(listed, request, mask, invert_mask)
        number = None if channel is None else channel_number(opened, channel)
        with progress_bar(listed.label(short=True)) as progress:
            asked = {"channel": number, "ratio": _channels(opened, ratio), "progress": progress}
            found = find_in_image(request, opened, missing, **asked, **how)
        where = f" in channel {channel or 0}" if opened.length("C") > 1 else ""
        typer.echo(printable(f"{listed.label()}: {describe_count(found, kind)}{where}"))
        if moved := describe_motion(found.table):
            say(f"{listed.label()}: {moved}")
        if path := label_paths.get(listed.label()):
            file = labels_file(request, opened, found)
            write_image(path, file, overwrite=overwrite, inputs=sources)
        return [found.table, counts_table(found)]

    with reporting():
        how = _shared_options(baseline, interval, follow_motion, workers)
        how |= {"kind": kind, "diameter": diameter, "threshold": threshold}
        how |= {"background": background, "combine_frames": combine_frames}
        typed = {"method": None, "noise": checked_sigma(sigma), "quality": quality, "seed": seed}
        request = Request(build_recipe(recipe, (), **typed), axes, check_spacing(spacing))
        marks = _checked_files(output, mask, invert_mask)
        images = listed_images(inputs, image, stack, marks, recorded=True)
        sources = _inputs(images, marks)
        label_paths = _label_paths(images, save_labels, sources, overwrite) if save_labels else {}
        _tabulate(images, find_one, output, sources, overwrite, with_counts=True)


def _shared_options(
    baseline: str | None, interval: float | None, follow_motion: bool, workers: int | None
) -> dict[str, Any]:
    return {
        "baseline": None if baseline is None else frames_in(baseline),
        "interval": checked_interval(interval),
        "follow_motion": follow_motion,
        "workers": workers,
    }


def _checked_files(output: Path, mask: Path | None, invert_mask: bool) -> list[Path]:
    """Return the mask's file, if there is one."""
    if output.suffix.lower() != ".csv":
        raise ValueError(f"The output {output} must end in .csv.")
    check_inversion(mask, invert_mask)
    if mask is None:
        return []
    check_mask_file(mask)
    return [mask]


def _inputs(images: Sequence[ListedImage], marks: Sequence[Path]) -> Inputs:
    return Inputs([*marks, *(file for each in images for file in each.files)])


def _opened(
    listed: ListedImage, request: Request, mask: Path | None, invert: bool
) -> tuple[ImageFile, AnyArray | None]:
    opened = listed.open()
    if request.stated_axes(opened) is None:
        note_guess(opened)
    return opened, mask and read_mask(mask, request.described(opened), invert=invert)


def _channels(image: ImageFile, typed: Sequence[str] | None) -> list[int] | None:
    return [channel_number(image, each) for each in typed] if typed else None


def _label_paths(
    images: Sequence[ListedImage], folder: Path, sources: Inputs, overwrite: bool
) -> Mapping[str, Path]:
    """Name the labels of each image, and refuse what is in their way."""
    # `measure` finds labels by the name of their file alone.
    pairs = zip(images, targets_in(folder, images, "tiff", mark_sets=False), strict=True)
    paths = {each.label(): tagged(target, "labels") for each, target in pairs}
    check_distinct(paths.values())
    for path in paths.values():
        sources.protect_from(path)
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths.values():
        check_output(path, overwrite=overwrite, inputs=sources)
    return paths


def _tabulate(
    images: Sequence[ListedImage],
    tables_of: Callable[[ListedImage], list[Table]],
    output: Path,
    sources: Inputs,
    overwrite: bool,
    *,
    with_counts: bool = False,
) -> None:
    """Join the tables of all images into the outputs. If some fail, the others are written."""
    found: list[list[dict[str, Any]]] = []

    def add(listed: ListedImage) -> None:
        place: dict[str, object] = {"file": str(listed.source)}
        place |= {} if listed.number is None else {"image": listed.number}
        found.append(
            [{n: np.full(t.rows, v) for n, v in place.items()} | t for t in tables_of(listed)]
        )

    sources.protect_from(output)
    output.parent.mkdir(parents=True, exist_ok=True)
    with saving_tables(output, with_counts, overwrite=overwrite, inputs=sources) as save:
        failure = None
        try:
            for_each(images, add)
        except typer.Exit as error:
            failure = error
        if found:
            save([Table.joined(each) for each in zip(*found, strict=True)])
            say(f"{output}: the objects of {len(found)} of {len(images)} images.")
    if failure is not None:
        raise failure


def _checked_background(text: str | None) -> int | str | None:
    if text is None or text.strip().lower() == "ring":
        return text and "ring"
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"--background must be ring or a label's number, not {text!r}.") from None
