"""The flags that several commands share."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from ..formats.interface import FORMAT_NAMES
from ..inference.settings import Options
from ..runs.conversion import DTYPES
from ..support.parameters import check_choice, parameters

# --variance asks for a file, and --axes says whether colours are judged.
_NO_FLAG = ("variance", "judge_colours")


def choice(flag: str, choices: tuple[str, ...], text: str) -> Any:
    """Declare an option that takes one of a few words."""

    def check(value: str | None) -> str | None:
        try:
            return None if value is None else check_choice("it", value, choices)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return typer.Option(flag, metavar="|".join(choices), callback=check, help=text)


def with_option_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each of the `Options`, which it takes as keyword arguments.

    One that is not given is None, so that a recipe's value holds.
    """
    signature, added = inspect.signature(command), []
    for option in parameters(Options):
        name = option.name.replace("_", "-")
        if option.kind is bool:
            flag = typer.Option(f"--{name}/--no-{name}", help=option.help, show_default=False)
        elif option.choices:
            flag = choice(f"--{name}", option.choices, option.help)
        else:
            flag = typer.Option(metavar="N" if option.kind is int else "S", help=option.help)
        if option.name not in _NO_FLAG:
            kind = Annotated[option.kind | None, flag]  # type: ignore[name-defined]
            added.append(
                Parameter(option.name, Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            )
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    vars(command)["__signature__"] = signature.replace(parameters=[*own, *added])
    return command


def optical(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Default: the file's own.")


Inputs = Annotated[
    list[Path],
    typer.Argument(metavar="INPUT", help=f"{FORMAT_NAMES} images, or folders."),
]
Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUTPUT",
        help="For one input, a name ending in .tif, .ome.tif or .ome.zarr. Otherwise a folder.",
    ),
]
Mask = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="An image that is non-zero where pixels are missing, or ImageJ's .roi or RoiSet.zip.",
    ),
]
Background = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Measure the noise where this file, read like a mask, marks an area without specimen.",
    ),
]
InvertMask = Annotated[
    bool, typer.Option("--invert-mask", help="The mask marks the pixels to keep instead.")
]
Choice = Annotated[
    str | None,
    typer.Option(
        "--image",
        metavar="N|NAME",
        help="One image of a file that holds several, counted from 0. Default: each of them.",
    ),
]
Stack = Annotated[
    str | None,
    choice("--stack", ("T", "Z"), "Take the numbered files of each folder as one series or stack."),
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print one JSON object for each image, one a line.")
]
Axes = Annotated[
    str | None,
    typer.Option(
        metavar="LETTERS",
        help="The axes, such as ZYX, from T, C, Z, Y, X and S (RGB). Default: the file's own.",
    ),
]
Sigma = Annotated[
    float | None,
    typer.Option(metavar="S", help="The noise in the image's units; 0: none. Default: estimated."),
]
RecipeFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A saved recipe, an earlier output, or what noise --json printed. Flags override it.",
    ),
]
Dtype = Annotated[
    str | None,
    choice(
        "--dtype",
        DTYPES,
        "The restored image's type; 'same' is the input's. Integers are rounded and clipped, "
        "never rescaled. Default: float32, or float64 where that is needed.",
    ),
]
Format = Annotated[
    str | None,
    choice(
        "--format",
        ("tiff", "zarr"),
        "The format in an output folder. Default: OME-Zarr for OME-Zarr input, otherwise TIFF.",
    ),
]
Variance = Annotated[
    bool, typer.Option("--variance", help="Also write the expected squared error, NAME_variance.")
]
Clusters = Annotated[
    bool, typer.Option("--clusters", help="Also write the cluster labels, NAME_clusters.")
]
Voxel = Annotated[
    tuple[float, float, float] | None,
    typer.Option(metavar="Z Y X", help="The voxel size in micrometres. Default: the file's."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")]
Seed = Annotated[int | None, typer.Option(metavar="N", min=0, help="The random seed. Default: 0.")]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", min=1, help="The number of threads. Default: all that the limits allow."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="A dask.distributed scheduler for the tiles. Its workers must see the same files.",
    ),
]


def layers(variance: bool, clusters: bool) -> tuple[str, ...]:
    wanted = {"image": True, "variance": variance, "clusters": clusters}
    return tuple(name for name in wanted if wanted[name])
