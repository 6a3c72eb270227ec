"""Saving a result that is already at hand, as the command would have written it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..api.recipe import Recipe
from ..api.result import Result
from ..formats import records
from ..formats.image import ImageFile
from ..formats.writing import write_images
from ..support.arrays import AnyArray
from ..support.progress import Progress, silent
from ..support.storage import Inputs
from .request import Request, with_verdict
from .targets import PARTS, claim_outputs, output_paths, stored_content


@dataclass(frozen=True, eq=False)
class Finished:
    """A result, whose variance and labels may be None, with the description of its input.

    ``mask`` has the image's axes, of length 1 where it repeats. ``facts`` go into the record.
    """

    source: ImageFile
    result: Result
    recipe: Recipe
    mask: AnyArray | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parts(self) -> tuple[str, ...]:
        arrays = (self.result.image, self.result.variance, self.result.labels, self.mask)
        return tuple(name for name, array in zip(PARTS, arrays, strict=True) if array is not None)

    def record(self) -> dict[str, Any]:
        record = Request(self.recipe).record(self.source, self.result, self.recipe, self.facts)
        return record | records.verdict_entries(self.result._report.verdict())

    def save(
        self, target: Path, *, overwrite: bool = False, progress: Progress = silent
    ) -> dict[str, Path]:
        """Write each part, and return its path. Those of a result that is replaced go with it."""
        with claim_outputs(target, self.parts, overwrite, Inputs(self.source.files)) as held:
            paths = output_paths(target, PARTS)
            earlier = [part for part, path in paths.items() if stored_content(path) == part]
            for part in (*self.parts, *earlier):
                if paths[part].exists() and not (overwrite and part in ("image", *earlier)):
                    raise FileExistsError(f"{paths[part]} already exists. Choose another name.")
            stale = [paths[part] for part in earlier if part not in self.parts]
            outputs, paths = self._outputs(target), output_paths(target, self.parts)
            write_images(held, {paths[part]: outputs[part] for part in paths}, stale, progress)
        return paths

    def _outputs(self, target: Path) -> dict[str, ImageFile]:
        request = Request(self.recipe, layers=tuple(part for part in self.parts if part != "mask"))
        recipe = replace(self.recipe, axes=request.axes_for(self.source))
        facts = {**self.facts, "source": records.source_entry(self.source.path, target)}
        outputs = request.outputs(self.source, self.result, recipe, facts)
        if self.mask is not None:
            outputs["mask"] = _as_mask(outputs["image"], self.mask)
        verdict = self.result._report.verdict()
        return {part: with_verdict(output, verdict) for part, output in outputs.items()}


def _as_mask(image: ImageFile, mask: AnyArray) -> ImageFile:
    """Leave out the axes along which a mask repeats, where the others are known by their names."""
    letters = image.letters
    if "S" in letters:
        mask = mask.any(axis=letters.index("S"), keepdims=True)
    varied = [axis for axis, a in enumerate(letters) if a in "YX" or mask.shape[axis] > 1]
    if any(letters[axis] == "Q" for axis in varied):
        varied = [axis for axis, letter in enumerate(letters) if letter != "S"]
    shape = [n if axis in varied else 1 for axis, n in enumerate(image.data.shape)]
    index = tuple(slice(None) if axis in varied else 0 for axis in range(mask.ndim))
    data = np.broadcast_to(mask != 0, shape)[index].astype(np.uint8)
    bare = replace(image, channel_names=(), optics=(), colours=(), display={}, white_is_zero=False)
    return replace(bare.take_axes(varied, data), record={**image.record, "content": "mask"})
