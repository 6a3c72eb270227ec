"""The commands that are too small for a file of their own."""

import inspect
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from ..api import learning
from ..formats.reading import find_images
from ..mixture.prior import prior_to_bytes
from ..support.storage import Inputs, claim
from . import options as flags
from .many_files import listed_images
from .terminal import progress_bar, reporting, say

_LEARNING = inspect.signature(learning.learn_prior).parameters


def learn_prior(
    inputs: flags.Inputs,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The prior's file.")
    ],
    patch_size: Annotated[
        int, typer.Option(metavar="N", help="The side of a patch, in pixels.")
    ] = _LEARNING["patch_size"].default,
    components: Annotated[
        int, typer.Option(metavar="N", help="The number of Gaussians.")
    ] = _LEARNING["components"].default,
    overwrite: flags.Overwrite = False,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
) -> None:
    """Learn a prior for the pglr method from clean images.

    Use it with: gmm-restore run --method pglr --param prior=FILE
    """
    with reporting():
        images = listed_images(inputs)
        sources = Inputs(file for each in images for file in each.files)
        with claim([output], overwrite=overwrite, inputs=sources) as held:
            held.check(output)
            planes = [plane for each in images for plane in each.open().planes()]
            with progress_bar("Learning") as progress:
                prior = learning.learn_prior(
                    planes,
                    patch_size=patch_size,
                    components=components,
                    seed=seed or 0,
                    workers=workers,
                    progress=progress,
                )
            held.write({output: prior_to_bytes(prior)})
        say(f"{output}: learnt from {len(planes)} planes.")


def gui(
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="INPUT", help="Default: a sample.")
    ] = None,
) -> None:
    """Open napari with the Denoise panel."""
    with reporting():
        images = find_images(paths or [])
        _check_desktop()
        from ..plugin.launch import open_viewer

        open_viewer(images)


def _check_desktop() -> None:
    """Qt aborts the process when it finds no display."""
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        raise ValueError("napari needs a Qt binding. Install this package with its 'all' extra.")
    variables = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, variables)):
        raise ValueError("There is no display for a window. Without one, use 'gmm-restore run'.")
