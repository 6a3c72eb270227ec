"""From the command's flags to a recipe. Method parameters come from the methods' dataclasses."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

from ..api.channel_optics import ChannelOptics, optics_of_kind
from ..api.psf import Psf
from ..api.recipe import Recipe
from ..api.registry import METHODS
from ..formats.reading import is_image, list_images, read_image
from ..formats.records import recipe_in
from ..measurement.optics.spots import describe_beads
from ..mixture.prior import Prior
from ..runs.deconvolving import psfs_in
from ..support.parameters import Parameter, check_choice, check_number, parameters
from .terminal import say


def build_recipe(path: Path | None, typed: Sequence[str], **flags: Any) -> Recipe:
    """Start from a stored recipe or the defaults, and apply the flags that were given."""
    recipe = Recipe() if path is None else _stored_recipe(path)
    if type(recipe.method) is METHODS.get(flags["method"]):
        del flags["method"]  # naming the recipe's own method keeps its parameters
    recipe = replace(recipe, **{name: value for name, value in flags.items() if value is not None})
    if not typed:
        return recipe
    if recipe.method == "auto":
        raise ValueError(f"--param needs a --method: one of {', '.join(METHODS)}.")
    method: Any = METHODS[recipe.method]() if isinstance(recipe.method, str) else recipe.method
    declared, changes = {each.name: each for each in parameters(type(method))}, {}
    for parameter in typed:
        name, equals, text = parameter.partition("=")
        if not equals:
            raise ValueError(f"--param takes NAME=VALUE, not {parameter!r}.")
        name = check_choice("The name in --param", name.strip().replace("-", "_"), list(declared))
        changes[name] = _parse(declared[name], text.strip())
    return replace(recipe, method=replace(method, **changes))


def _stored_recipe(path: Path) -> Recipe:
    if not is_image(path):
        return Recipe.load(path)
    record = list_images(path)[0].record
    if "recipe" not in record:
        raise ValueError(f"{path} holds no recipe. Give a recipe's JSON file or an earlier output.")
    return recipe_in(record)


def checked_sigma(sigma: float | None) -> float | None:
    return None if sigma is None else float(check_number("--sigma", sigma, 0, math.inf))


def given_psf(paths: Sequence[Path], fields_of_beads: Sequence[Path], sigma: float | None) -> Any:
    """Return ``psf=`` for the flags --psf, --beads and --psf-sigma, and tell of any beads."""
    if sigma is not None:
        return Psf.gaussian(sigma)
    psfs = []
    for path in paths or fields_of_beads:
        channels = psfs_in(read_image(path, whole_set=True), path, beads=not paths)
        for number, psf in enumerate(channels):
            if psf.beads:
                which = f", channel {number}" if channels[1:] else ""
                say(f"{path}{which}: {describe_beads(psf.beads)}.")
        psfs += channels
    return psfs[0] if len(psfs) == 1 else psfs or None


def given_optics(
    kind: str | None, emission: Sequence[float], excitation: Sequence[float], **shared: float | None
) -> tuple[ChannelOptics, ...] | None:
    """Return what the flags say of the optics, for all channels or each; None if none is given."""
    stated = [(name, value) for name, value in shared.items() if value is not None]
    stated += [("wavelength", v) for v in emission] + [("excitation", v) for v in excitation]
    for name, value in stated:
        check_number(f"--{name.replace('_', '-')}", value, 0 if name == "depth" else 1e-3, math.inf)
    if kind is None and not stated:
        return None
    count = max(len(emission), len(excitation), 1)
    if {len(emission), len(excitation)} - {0, 1, count}:
        raise ValueError("Give --wavelength and --excitation once, or once for each channel.")
    named = None if kind in (None, "auto") else str(kind).replace("-", "_")
    pairs = zip(range(count), cycle(emission or [None]), cycle(excitation or [None]))
    return tuple(
        optics_of_kind(named, emission=emitted, excitation=excited, **shared)
        for _, emitted, excited in pairs
    )


def _parse(parameter: Parameter, text: str) -> Any:
    if text == "auto" and parameter.default is None:
        return None
    return Prior.load(Path(text).expanduser()) if parameter.kind is Prior else parameter.parse(text)


def _range(parameter: Parameter) -> str:
    if limits := parameter.limits:
        kind = "a whole number" if parameter.kind is int else "a number"
        return f"{kind} from {limits[0]:g} to {limits[1]:g}"
    words: dict[type, str] = {bool: "true or false", Prior: "a prior's file"}
    return words.get(parameter.kind) or " or ".join(parameter.choices)


def parameter_help() -> str:
    """List every method's parameters, as paragraphs that the help does not wrap again."""
    paragraphs = []
    for name, method in METHODS.items():
        lines = ["\b", f"Parameters of --method {name}, for --param NAME=VALUE:"]
        for field in parameters(method):
            default = "auto" if field.default is None else str(field.default).lower()
            text = f"{field.name}={default} ({_range(field)}): {field.help}"
            lines += textwrap.wrap(text, 76, initial_indent="  ", subsequent_indent="      ")
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def check_inversion(mask: Path | None, invert: bool) -> None:
    if invert and mask is None:
        raise ValueError("--invert-mask needs a --mask.")
