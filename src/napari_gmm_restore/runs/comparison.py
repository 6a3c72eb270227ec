"""One plane before and after a run, with all that a figure shows of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from ..api.checks import check_mask
from ..api.recipe import Recipe
from ..formats.image import ImageFile, colour_code
from ..formats.mask_files import read_mask
from ..formats.reading import choose_image, find_images, is_image, list_images, load_image
from ..support.arrays import AnyArray, Array, Flags, Floats, computable
from ..support.axes import Layout, axis_names
from .rendering import COLOURS, Look, looks_for, plane_of
from .run import Run
from .sequences import join_numbered
from .settings import Request


@dataclass(frozen=True, eq=False)
class Comparison:
    """The arrays are (channels, Y, X), and ``filled`` is (Y, X).

    ``pixel`` is the size along Y and X in micrometres, if known. ``place`` names the plane.
    """

    before: Array
    after: Floats
    error: Floats | None
    filled: Flags
    looks: Sequence[Look]
    names: Sequence[str]
    pixel: tuple[float, float] | None
    title: str
    place: str

    @classmethod
    def of(cls, run: Run, at: Mapping[str, int], *, error_bar: bool = False) -> Comparison:
        """Take the plane at some named indices. Along other axes, that is the middle one."""
        image, zoom = run.image, run.facts.get("zoom") or 1
        if run.source is None:
            raise ValueError("The recorded image of this result is not open. Open it too.")
        at = _checked_indices(at, Layout(image.data.shape, image.axes))
        after = plane_of(image.data, image.axes, at)
        before = _recorded_plane(run.source, image, at).repeat(zoom, 1).repeat(zoom, 2)
        if before.shape != after.shape:
            raise ValueError(
                f"The recorded image, of shape {run.source.data.shape}, is not the one that this "
                f"result, of shape {image.data.shape}, was made from."
            )
        filled = np.asarray(~np.isfinite(before).all(axis=0))
        if mask := run.parts.get("mask"):
            filled |= plane_of(mask.data, mask.axes, at).any(axis=0)
        voxel, looks = image.voxel, looks_for(image, after, np.where(filled, after, before))
        names = image.channel_names if len(image.channel_names) == len(after) else ()
        return cls(
            before,
            after,
            np.sqrt(plane_of(_variance(run), image.axes, at)) if error_bar else None,
            filled,
            _as_saved(looks, run.facts.get("display", {})),
            names
            or [f"Channel {number}" if len(after) > 1 else "" for number in range(len(after))],
            (voxel["Y"], voxel["X"]) if {*"YX"} <= {*voxel} else None,
            "Zoomed" if zoom > 1 else "Deconvolved" if run.recipe.psf else "Restored",
            ", ".join(f"{name} = {index}" for name, index in at.items()),
        )


def _checked_indices(given: Mapping[str, int], layout: Layout) -> dict[str, int]:
    lengths = zip(axis_names(layout.axes), layout.shape, strict=True)
    stacked = {name: length for name, length in lengths if name[0] in "tz"}
    for name, index in given.items():
        if not 0 <= index < stacked.get(name, 1):
            raise ValueError(
                f"There is no plane {name} = {index} in an image of shape {layout.shape}, with "
                f"the axes {layout.axes}."
            )
    return {name: given.get(name, n // 2) for name, n in stacked.items() if n > 1}


def _recorded_plane(source: ImageFile, result: ImageFile, at: Mapping[str, int]) -> Array:
    """A result may hold only some planes of its source, and then lies where they do."""
    spans = zip(axis_names(result.axes), result.translate, result.data.shape, strict=True)
    own = {name: (start, length) for name, start, length in spans}
    indices = {}
    for axis, name in enumerate(axis_names(source.axes)):
        start, length = own.get(name, (source.translate[axis], 1))
        first = round((start - source.translate[axis]) / source.scale[axis])
        indices[name] = at.get(name, 0) + (first if length < source.data.shape[axis] else 0)
    return plane_of(source.data, source.axes, indices)


def _variance(run: Run) -> AnyArray:
    if "variance" not in run.parts:
        raise ValueError("The error bar needs the result's variance. Restore it with --variance.")
    if run.recipe.variance != "calibrated":
        raise ValueError("A posterior variance is no error bar. Restore with the calibrated one.")
    return run.parts["variance"].data


def _as_saved(looks: Sequence[Look], display: Mapping[str, Any]) -> list[Look]:
    """Take the contrast and colours that the layers had. One layer may hold all channels."""
    found = []
    for number, look in enumerate(looks):
        saved = display.get(str(number if len(display) > 1 else 0), {})
        if len(display) == len(looks):
            look = look._replace(colours=_colours(str(saved.get("colormap")), look.colours))
        low, high = map(float, saved.get("contrast_limits", look.limits))
        found.append(look._replace(limits=(low, high), gamma=float(saved.get("gamma", 1))))
    return found


def _colours(name: str, otherwise: Floats) -> Floats:
    steps = np.linspace(0, 1, len(otherwise))
    if name in colormaps:
        return np.asarray(colormaps[name](steps)[:, :3])
    code = {own: code for code, own in COLOURS.items()}.get(name) or colour_code(name)
    return steps[:, None] * list(bytes.fromhex(code)) / 255 if code else otherwise


def with_inputs(
    run: Run, before: Path | None = None, mask: Path | None = None, invert: bool = False
) -> Run:
    """Give a run that was read from files its recorded image and its mask, as its record names."""
    path, facts = run.image.path, run.facts
    source = before or (Path(facts["source"]) if facts.get("source") else None)
    if source is None or not source.exists():
        gone = f"Its input, {source}, is gone" if source else "Its record names no input"
        raise FileNotFoundError(f"{gone}. Give the recorded image as --before.")
    image = _source(source, run)
    if mask is None and "mask" not in run.parts and path and facts.get("mask_source"):
        mask, invert = path.parent / facts["mask_source"], bool(facts.get("mask_inverted"))
        if not mask.exists():
            raise FileNotFoundError(f"Its mask, {mask}, is gone. Give it as --mask.")
    parts = dict(run.parts)
    if mask is not None:
        marks = check_mask(
            read_mask(mask, image, invert=invert), Layout(image.data.shape, image.axes)
        )
        parts["mask"] = replace(image, data=marks, levels=(), path=mask)
    is_filled = (facts.get("filled") or {}).get("share")
    if is_filled and "mask" not in parts and np.isfinite(computable(image.data)).all():
        raise ValueError("It has filled pixels, which a figure must outline. Give the --mask.")
    return replace(run, parts=parts, source=image)


def _source(path: Path, run: Run) -> ImageFile:
    """Open an input with the axes that it was restored with."""
    if path.is_dir() and not is_image(path):
        image = join_numbered(find_images([path]), run.axes[0])
    else:
        images = list_images(path, whole_set=True)
        image = choose_image(images, run.facts.get("image") or 0)
    request = Request(Recipe(axes=run.image.record["recipe"].get("axes")))
    return request.described(load_image(image))
