"""The application. Loading a command loads the engine, so only the one that is called is loaded."""

import io
import sys
from collections.abc import Container
from importlib import import_module
from typing import Annotated

import typer

from .. import __version__

# Each command's module, and its line in the list of commands.
COMMANDS = {
    "run": ("restoring_commands", "Denoise images, and fill their masked pixels."),
    "find": ("measuring_commands", "Find and count cells or spots, with standard errors."),
    "figure": ("figure_command", "Draw before and after, with a scale bar and an inset."),
    "measure": ("measuring_commands", "Measure objects, with standard errors, into one CSV."),
    "info": ("reporting_commands", "Print what is understood of each file."),
    "noise": ("reporting_commands", "Estimate the noise of images."),
    "zoom": ("restoring_commands", "Enlarge images along Y and X."),
    "learn-prior": ("small_commands", "Learn a prior for the pglr method from clean images."),
    "gui": ("small_commands", "Open napari with the Denoise panel."),
}


def application(called: Container[str] = COMMANDS) -> typer.Typer:
    """Return the application, in which the commands that are not ``called`` are only listed."""
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, (source, summary) in COMMANDS.items():
        module = import_module(f".{source}", __package__) if name in called else None
        function = getattr(module, name.replace("-", "_")) if module else lambda: None
        epilog = None
        if module and name == "run":
            epilog = import_module(".recipe_flags", __package__).parameter_help()
        app.command(name, short_help=summary, epilog=epilog)(function)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"gmm-restore {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Denoise and inpaint microscopy images with Gaussian patch models."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # such as Greek letters under Windows' cp1252
            stream.reconfigure(errors="backslashreplace")
