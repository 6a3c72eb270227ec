"""The command that measures objects."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..api.checks import check_spacing
from ..formats.mask_files import check_mask_file, read_mask, read_objects
from ..formats.reading import is_image
from ..runs.listing import ListedImage
from ..runs.measuring import label_files, labels_for, measure_image
from ..runs.settings import Request
from ..support.storage import Inputs, claim
from ..support.tables import Table
from . import options as flags
from .many_files import for_each, listed_images, note_guess
from .recipe_flags import build_recipe, checked_sigma
from .terminal import progress_bar, reporting, say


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
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The table, a .csv file.")
    ],
    background: Annotated[
        str | None,
        typer.Option(
            metavar="ring|N",
            help="Also give each mean less a ring around the object, or less the region with "
            "the label N.",
        ),
    ] = None,
    image: flags.Choice = None,
    stack: flags.Stack = None,
    mask: flags.Mask = None,
    invert_mask: flags.InvertMask = False,
    sigma: flags.Sigma = None,
    axes: flags.Axes = None,
    spacing: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="Z Y X", help="The voxel size in micrometres. Default: the file's."),
    ] = None,
    recipe: flags.RecipeFile = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
) -> None:
    """Measure the size and intensity of objects, with standard errors, into one CSV.

    Give the images as they were recorded. Objects outlined on one channel are measured on all.
    """
    tables: list[dict[str, object]] = []

    def measure_one(listed: ListedImage) -> None:
        opened = listed.open()
        if request.stated_axes(opened) is None:
            note_guess(opened)
        named = request.described(opened)
        own = labels if files is None else labels_for(listed.source, files)
        numbers, names = read_objects(own, named)
        missing = mask and read_mask(mask, named, invert=invert_mask)
        with progress_bar(listed.label(short=True)) as progress:
            how: dict[str, Any] = {"background": region, "names": names, "workers": workers}
            table = measure_image(request, opened, numbers, missing, progress=progress, **how)
        count = len(table["label"])
        place = {"file": str(listed.source)} | (
            {} if listed.number is None else {"image": listed.number}
        )
        tables.append({name: np.full(count, value) for name, value in place.items()} | table)
        say(f"{listed.label()}: {len(np.unique(table['label']))} objects.")

    with reporting():
        if output.suffix.lower() != ".csv":
            raise ValueError(f"The output {output} must end in .csv.")
        if invert_mask and mask is None:
            raise ValueError("--invert-mask needs a --mask.")
        region = _checked_background(background)
        settings = build_recipe(recipe, (), method=None, noise=checked_sigma(sigma))
        request = Request(replace(settings, psf=None), axes, check_spacing(spacing))
        marks, files = list(filter(None, [mask])), None
        if labels.is_dir() and not is_image(labels):
            homes = {(p if p.is_dir() and not is_image(p) else p.parent).resolve() for p in inputs}
            files = label_files(labels, labels.resolve() in homes)
        else:
            marks.append(labels)
        for path in marks:
            check_mask_file(path)
        marks += [path for paths in (files or {}).values() for path in paths]
        images = listed_images(inputs, image, stack, marks, recorded=True)
        sources, failure = Inputs([*marks, *(f for each in images for f in each.files)]), None
        sources.protect_from(output)
        output.parent.mkdir(parents=True, exist_ok=True)
        with claim([output], overwrite=overwrite, inputs=sources) as held:
            held.check(output)
            try:
                for_each(images, measure_one)
            except typer.Exit as error:  # the rows of the others are still written
                failure = error
            if tables:
                held.write(output, Table.joined(tables).to_csv())
                say(f"{output}: the objects of {len(tables)} of {len(images)} images.")
    if failure is not None:
        raise failure


def _checked_background(text: str | None) -> int | str | None:
    if text is None or text.strip().lower() == "ring":
        return text and "ring"
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"--background must be ring or a label's number, not {text!r}.") from None
