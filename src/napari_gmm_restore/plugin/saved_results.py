"""Opening a saved result as the set of layers that its run made."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from ..api.noise_option import noise_from_plain
from ..api.recipe import Recipe
from ..batch.targets import PARTS, split_name, stored_content, stored_record, tagged
from ..formats import records
from ..formats.image import ImageFile
from ..formats.mask_files import read_marks
from ..formats.reading import list_images, read_image
from ..inference.report import Verdict
from ..support.arrays import AnyArray
from .files import as_image_file, levels_in_order
from .masks import add_mask, as_paint
from .narrowing import for_channels
from .opening import channel_of, viewer_order
from .restoration import map_outputs
from .showing import new_run, show_output
from .source import LayerRegion
from .tags import CHANNEL, FADED_OPACITY, REOPENED, TAG

# The entries in which the files of one run agree.
_OF_THE_RUN = ("recipe", "noise", "settings", "input", "zoom")


def restored_file(path: Path) -> Path:
    """Return the restored image that a variance, clusters or mask file belongs to, or else it."""
    part, (stem, suffix) = stored_content(path), split_name(path)
    image = path.with_name(stem.removesuffix(f"_{part}") + suffix)
    return image if part and _same_run(stored_record(image), stored_record(path)) else path


def _same_run(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return all(one.get(key) == other.get(key) for key in _OF_THE_RUN)


@dataclass(frozen=True, eq=False)
class SavedResult:
    """What lies beside a restored file, with axes in the order of its layer."""

    record: Mapping[str, Any]
    letters: str
    recipe: Recipe
    verdict: Verdict
    parts: dict[str, AnyArray]

    @classmethod
    def beside(cls, path: Path) -> "SavedResult | None":
        """Read the other files of a restoration, if ``path`` holds its image."""
        if stored_content(path) != "image":
            return None
        file = list_images(path)[0]
        order, record = viewer_order(file.letters), file.record
        try:
            recipe = Recipe.from_json(json.dumps(record["recipe"]))
            noise = noise_from_plain(record["noise"]) if record.get("noise") else recipe.noise
            used = recipe.axes or file.axes
            places = _places(file.axes, used)
            axes = "".join(used[places[axis]] for axis in order)
            verdict = records.verdict_in(record)
            boxes = [[box[places[a]] for a in order] for box in verdict.boxes]
            replaced = [[at[places[a]] for a in order] for at in verdict.replaced_at]
            verdict = verdict._replace(boxes=boxes, replaced_at=replaced)
        except (ValueError, TypeError, IndexError) as error:
            warnings.warn(f"The record in {path.name} is damaged: {error}", stacklevel=2)
            return None
        parts = {}
        for part in PARTS[1:]:
            if (other := tagged(path, part)).exists():
                try:
                    parts[part] = _read_part(other, part, file, order)
                except (ValueError, OSError) as error:
                    warnings.warn(f"{other.name} was left out: {error}", stacklevel=2)
        letters = "".join(file.letters[axis] for axis in order)
        return cls(record, letters, replace(recipe, axes=axes, noise=noise), verdict, parts)

    def show(self, viewer: ViewerModel, layers: list[Image]) -> None:
        """Add the other layers to those of the restored image: one, or one for each channel."""
        masks: list[tuple[Image, AnyArray]] = []
        for layer in layers:
            own = self._channel(layer.metadata[CHANNEL], len(layers)) if layers[1:] else self
            axes, run = str(own.recipe.axes), new_run()
            verdict = records.verdict_entries(own.verdict)
            shared = {"recipe": json.loads(own.recipe.to_json()), **verdict}
            layer.metadata.update(shared | {REOPENED: run})
            arrays = own.parts.get("variance"), own.parts.get("clusters")
            for output in map_outputs(*arrays, LayerRegion.of(layer), axes, shared):
                # Without its name, a later run does not take it for a layer to update.
                show_output(viewer, layer, output, run).metadata[TAG]["name"] = ""
            if "mask" in own.parts:
                paint = as_paint(own.parts["mask"], as_image_file(layer, axes), layer.ndim)
                masks += [(layer, paint)] * (not masks or not np.array_equal(paint, masks[0][1]))
        for layer, paint in masks:
            mask = add_mask(viewer, layer, paint)
            mask.opacity, mask.mode = FADED_OPACITY, "pan_zoom"

    def _channel(self, number: int, count: int) -> "SavedResult":
        axes = str(self.recipe.axes)
        at = self.letters.index("C")
        recipe = for_channels(self.recipe, slice(number, number + 1), count)
        parts = {
            part: channel_of(data, at, number % data.shape[at] if part == "mask" else number)
            for part, data in self.parts.items()
        }
        boxes = [[*b[:at], *b[at + 1 :]] for b in self.verdict.boxes if number in range(*b[at])]
        places = [[*p[:at], *p[at + 1 :]] for p in self.verdict.replaced_at if p[at] == number]
        replaced = self.verdict.replaced * len(places) // max(len(self.verdict.replaced_at), 1)
        shifts, axis = self.verdict.shifts, self.letters[:at].count("T")
        shifts = shifts and np.take(shifts, number, axis).tolist()
        verdict = Verdict(self.verdict.cautions, boxes, replaced, places, shifts)
        recipe = replace(recipe, axes=axes[:at] + axes[at + 1 :])
        return replace(self, recipe=recipe, verdict=verdict, parts=parts)


def _places(stored: str, used: str) -> list[int]:
    """Find each axis of a file among its recipe's. Writers reorder them, and users rename some."""
    free = dict(enumerate(used))
    named = {}
    for axis, letter in enumerate(stored):
        if (place := next((at for at in free if free[at] == letter), None)) is not None:
            named[axis] = place
            del free[place]
    others = list(free)
    return [named[axis] if axis in named else others.pop(0) for axis in range(len(stored))]


def _read_part(path: Path, part: str, image: ImageFile, order: list[int]) -> AnyArray:
    file = read_image(path)
    if records.content_of(file.record) != part or not _same_run(file.record, image.record):
        raise ValueError("it is not of the same run.")
    if part == "mask":
        return np.asarray(read_marks(path, image)).transpose(order)
    shape = [image.data.shape[axis] for axis in order]
    own = viewer_order(file.letters)
    if [file.data.shape[axis] for axis in own] not in (shape, shape[: -("S" in image.letters)]):
        raise ValueError("its shape is not the image's.")
    return levels_in_order(file, own)
