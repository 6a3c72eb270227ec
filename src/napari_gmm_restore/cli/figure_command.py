"""The command that draws a figure."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ..api.checks import check_mask
from ..formats.mask_files import read_mask
from ..formats.reading import read_image
from ..runs.comparison import Comparison, with_inputs
from ..runs.figure import check_figure_name, save_figure
from ..runs.run import Run, compute
from ..runs.settings import Request
from ..runs.store import load, restored_file, stored_content
from ..support.axes import Layout
from ..support.storage import Inputs, check_output
from . import options as flags
from .recipe_flags import build_recipe, check_inversion
from .terminal import progress_bar, reporting, say


def figure(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help="A restored image; or a recorded one, to restore now."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    error_bar: Annotated[
        bool, typer.Option("--error-bar", help="Also show each pixel's standard error.")
    ] = False,
    plane: Annotated[
        list[str] | None,
        typer.Option(metavar="t=N|z=N", help="A frame or slice, from 0. Default: the middle one."),
    ] = None,
    inset: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="Y X", help="The pixel to enlarge. Default: where most detail is."),
    ] = None,
    before: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A result's recorded image, if that has moved."),
    ] = None,
    mask: flags.Mask = None,
    invert_mask: flags.InvertMask = False,
    image: Annotated[
        str | None,
        typer.Option(metavar="N|NAME", help="One image of a recorded file that holds several."),
    ] = None,
    recipe: flags.RecipeFile = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Draw before and after at one contrast, with a scale bar, an inset and what was filled."""
    with reporting(str(source), source):
        check_figure_name(output)
        check_inversion(mask, invert_mask)
        at, given = _indices(plane or ()), [*filter(None, [source, before, mask, recipe])]
        Inputs(given).protect_from(output)
        output.parent.mkdir(parents=True, exist_ok=True)
        check_output(output, overwrite=overwrite)
        if stored_content(source) is None:
            if before is not None:
                raise ValueError("It is no result of a restoration, so leave out --before.")
            run = _restored_now(source, image, recipe, mask, invert_mask)
        elif recipe is not None or image is not None:
            raise ValueError("It is restored already, so leave out --recipe and --image.")
        else:
            run = with_inputs(load(restored_file(source)), before, mask, invert_mask)
            run.summary.warn()
        # The record may have named a picture that has the figure's name.
        files = [f for each in (run.source, *run.parts.values()) if each for f in each.files]
        shown = Comparison.of(run, at, error_bar=error_bar)
        save_figure(shown, output, inset, overwrite=overwrite, inputs=Inputs([*given, *files]))
        say(f"{output}: the figure{shown.place and ' of the plane '}{shown.place}.")


def _indices(typed: Sequence[str]) -> dict[str, int]:
    found = {}
    for text in typed:
        if not (match := re.fullmatch(r"(t\d*|z)=(\d+)", text.lower().replace(" ", ""))):
            raise ValueError(f"--plane takes a frame or slice, as in t=3 or z=10, not {text!r}.")
        found[match[1]] = int(match[2])
    return found


def _restored_now(
    source: Path, choice: str | None, recipe: Path | None, mask: Path | None, invert: bool
) -> Run:
    request = Request(build_recipe(recipe, (), method=None))
    image = read_image(source, choice, whole_set=True)
    missing = mask and read_mask(mask, request.described(image), invert=invert)
    missing = check_mask(missing, Layout(image.data.shape, request.axes_for(image)))
    with progress_bar(source.name) as progress:
        return compute(request, image, missing, progress)
