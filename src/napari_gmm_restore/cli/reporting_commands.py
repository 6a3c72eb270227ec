"""The commands that print what an image is: info and noise."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from ..api.channel_optics import ChannelOptics, assumptions
from ..api.recipe import Recipe, to_plain
from ..formats.image import ImageFile
from ..formats.mask_files import check_mask_file, read_mask
from ..formats.records import content_of
from ..formats.units import unit_symbol
from ..measurement.noise.model import NoiseModel
from ..runs.listing import ListedImage
from ..runs.methods import methods_paragraph
from ..runs.settings import Request
from . import options as flags
from .many_files import for_each, listed_images, note_guess
from .terminal import printable, reporting

NOISE_REPORT_VERSION = 4
_LISTED_PLANES = 12
_OPTICS = {
    "na": "NA {:.3g}",
    "refractive_index": "immersion index {:.4g}",
    "excitation": "excitation {:.0f} nm",
    "emission": "emission {:.0f} nm",
    "long_pass": "emission over {:.0f} nm",
    "pinhole": "pinhole {:.2f} AU",
    "opening": "pinhole {:.3g} µm wide in the specimen",
}


def info(inputs: flags.Inputs, image: flags.Choice = None, stack: flags.Stack = None) -> None:
    """Print what is understood of each file.

    That is its images, their axes, sizes, channels and optics, and where each was found. Of
    an output, it is also a paragraph for a paper's methods.
    """

    def report(listed: ListedImage) -> None:
        described = listed.describe()
        title = f"{listed.label()}: {described.sources['format']}"
        lines = [f"  {name:<9} {text}" for name, text in _facts(described)]
        typer.echo(printable("\n".join([title, *lines])))
        if content_of(described.record):
            typer.echo(printable(f"\n{methods_paragraph(described.record)}\n"))

    with reporting():
        for_each(listed_images(inputs, image, stack), report)


def _facts(image: ImageFile) -> Iterator[tuple[str, str]]:
    def stated(what: str, parts: list[str], gap: str = ", ") -> tuple[str, str]:
        place = f"  (from {image.sources[what]})" if what in image.sources else ""
        return what, gap.join(parts) + place if parts else "not stated"

    if image.name:
        yield "name", image.name
    if image.other_files:
        yield "files", f"a set of {sum(map(Path.is_file, image.files))}"
    shape = zip(image.letters, image.data.shape, image.meanings, strict=True)
    yield stated("axes", [f"{m or a.replace('Q', 'unnamed')} {n}" for a, n, m in shape])
    yield "values", f"{image.data.dtype}{', white is zero' if image.white_is_zero else ''}"
    steps = zip(image.letters, image.scale, image.units, strict=True)
    sizes = [(a, step, unit_symbol(unit) if unit else "") for a, step, unit in steps]
    yield stated("sizes", [f"{a} {n:.4g} {u or '(no unit)'}" for a, n, u in sizes if u or n != 1])
    yield stated("channels", [name or "unnamed" for name in image.channel_names])
    optics = list(map(_optics, image.optics))
    yield stated("optics", optics[:1] if len(set(optics)) == 1 else optics, "\n" + " " * 12)
    if content := content_of(image.record):
        source = image.record.get("source")
        yield "record", f"the {content} of a restoration{f' of {source}' if source else ''}"
    yield from (("note", text) for text in (*assumptions(image.optics), *image.cautions))


def _optics(optics: ChannelOptics) -> str:
    kind = [] if optics.kind is None else [optics.kind.replace("_", "-")]
    shown = {
        name: form for name, form in _OPTICS.items() if name != "opening" or not optics.pinhole
    }
    values = [form.format(v) for name, form in shown.items() if (v := getattr(optics, name))]
    light = ["transmitted light"] if optics.transmitted else []
    return ", ".join(light + kind + values) or "not stated"


def noise(
    inputs: flags.Inputs,
    image: flags.Choice = None,
    stack: flags.Stack = None,
    mask: flags.Mask = None,
    invert_mask: flags.InvertMask = False,
    background: flags.Background = None,
    axes: flags.Axes = None,
    as_json: flags.AsJson = False,
) -> None:
    """Estimate the noise of images."""

    def report(listed: ListedImage) -> None:
        opened, request = listed.open(), Request(Recipe(), axes, background=background)
        if axes is None:
            note_guess(opened)
        missing = mask and read_mask(mask, request.described(opened), invert=invert_mask)
        letters = request.axes_for(opened)
        model = request.measured_noise(opened, missing)
        if not as_json:
            typer.echo(printable("\n".join([f"{listed.label()}: {model}", *_plane_lines(model)])))
            return
        facts: dict[str, Any] = {"version": NOISE_REPORT_VERSION, "path": str(listed.source)}
        facts |= {"image": listed.number, "axes": letters, "sigma": model.sigma, "noise": model}
        typer.echo(json.dumps(facts, default=to_plain))

    with reporting():
        for path in (marks := list(filter(None, [mask, background]))):
            check_mask_file(path)
        for_each(listed_images(inputs, image, stack, marks), report)


def _plane_lines(model: NoiseModel) -> Iterator[str]:
    """List planes that differ: all of a few, or an even sample of many."""
    for number, channel in enumerate(model.channels or (model,)):
        planes = getattr(channel, "planes", ())
        last, steps = len(planes) - 1, _LISTED_PLANES - 1
        for index in sorted({step * last // steps for step in range(steps + 1) if planes}):
            which = f"channel {number}, " if model.channels else ""
            yield f"  {which}plane {index}: {planes[index]}"
        if len(planes) > _LISTED_PLANES:
            yield f"  --json lists all {len(planes)} planes."
