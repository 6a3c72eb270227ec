"""A run: what was restored, what came of it, and its record."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import __version__
from ..api.noise_option import noise_from_plain
from ..api.psf_option import which_fitted
from ..api.recipe import Recipe
from ..api.result import Audited, Result
from ..api.zooming import zoom
from ..formats import records
from ..formats.image import ImageFile
from ..formats.on_disk import as_dask
from ..inference.report import AuditSummary
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray, Region, is_lazy
from ..support.progress import Progress
from ..support.tiles import relative, whole
from .deconvolving import optical_voxel
from .regions import for_channels, for_region, loaded, mask_within, restore_part, with_neighbours
from .settings import Request
from .summary import filling


@dataclass(frozen=True, eq=False)
class Run:
    """One restoration of one image, whether it was just computed or read from its files.

    Attributes
    ----------
    parts
        The "image", and as far as they exist its "variance", "clusters" and "mask". The clusters
        have no RGB axis, and the mask has length 1 where it repeats.
    facts
        The record, but for the entries of the ``audit``, which a lazy run learns last.
    source, region
        What was restored, unless the run was read from files, and where that lies in its image.
    """

    parts: Mapping[str, ImageFile]
    facts: Mapping[str, Any]
    audit: Audited
    source: ImageFile | None = None
    region: Region = ()

    @property
    def image(self) -> ImageFile:
        return self.parts["image"]

    @cached_property
    def summary(self) -> AuditSummary:
        return self.audit.summary()

    @property
    def record(self) -> dict[str, Any]:
        return {**self.facts, **records.summary_entries(self.summary)}

    @cached_property
    def recipe(self) -> Recipe:
        """The recipe that repeats the run, with the noise model and the PSF that were used."""
        recipe = Recipe.from_json(json.dumps(self.facts["recipe"]))
        return replace(recipe, noise=self.noise) if self.facts.get("noise") else recipe

    @cached_property
    def noise(self) -> NoiseModel:
        return noise_from_plain(self.facts["noise"])

    @property
    def axes(self) -> str:
        return str(self.facts["recipe"].get("axes") or self.image.axes)

    def channel(self, axis: int, number: int) -> Run:
        """Return the run of one channel, without their axis."""
        count, found = self.image.data.shape[axis], self.summary
        own = for_channels(self.recipe, slice(number, number + 1), count)
        own = replace(own, axes=self.axes[:axis] + self.axes[axis + 1 :])
        stored = json.loads(own.to_json())
        stated = stored["noise"] if self.facts["recipe"].get("noise") is not None else None
        fitted = self.facts.get("psf_fitted") or [False]
        facts = {"recipe": stored | {"noise": stated}, "noise": stored["noise"]}
        facts["psf_fitted"] = [fitted[number % len(fitted)]]

        def without(entries: Sequence[Any]) -> list[Any]:
            return [*entries[:axis], *entries[axis + 1 :]]

        places = [without(at) for at in found.replaced_at if at[axis] == number]
        summary = AuditSummary(
            found.cautions,
            [without(box) for box in found.boxes if number in range(*box[axis])],
            found.replaced * len(places) // max(len(found.replaced_at), 1),
            places,
            found.shifts and np.take(found.shifts, number, self.axes[:axis].count("T")).tolist(),
            found.mended,
        )
        parts = {n: part.at(axis, number % part.data.shape[axis]) for n, part in self.parts.items()}
        source = self.source and self.source.at(axis, number)
        return Run(parts, {**self.facts, **facts}, summary, source, tuple(without(self.region)))

    def transposed(self, order: list[int]) -> Run:
        """Return the run with its axes in another order. It then stands apart from its source."""
        grey = np.argsort(np.argsort([a for a in order if self.axes[a] != "S"])).tolist()
        parts = {
            name: part.transposed(grey if name == "clusters" else order)
            for name, part in self.parts.items()
        }
        return Run(parts, *reordered(self.facts, self.summary, self.axes, order))


def reordered(
    facts: Mapping[str, Any], summary: AuditSummary, axes: str, order: Sequence[int]
) -> tuple[dict[str, Any], AuditSummary]:
    """Rewrite a record for another order of its axes, which may lack some of length 1."""
    shifts, planes = summary.shifts, [a for a, letter in enumerate(axes) if letter in "TC"]
    if shifts:
        kept = [planes.index(axis) for axis in order if axis in planes]
        gone = [index for index in range(len(planes)) if index not in kept]
        shifts = np.transpose(shifts, [*gone, *kept, -1])[(0,) * len(gone)].tolist()
    summary = summary._replace(
        boxes=[[box[axis] for axis in order] for box in summary.boxes],
        replaced_at=[[at[axis] for axis in order] for at in summary.replaced_at],
        shifts=shifts,
    )
    recipe = {**facts["recipe"], "axes": "".join(axes[axis] for axis in order)}
    return {**facts, "recipe": recipe}, summary


def compute(
    request: Request,
    image: ImageFile,
    mask: AnyArray | None,
    progress: Progress,
    region: Region = (),
    *,
    lazy: bool = False,
) -> Run:
    """Do what is asked: in memory, or if ``lazy`` as Dask arrays, and then to all of the image.

    ``mask`` has the image's axes, of length 1 where it repeats.
    """
    recipe, image, shape = request.recipe_for(image), request.described(image), image.data.shape
    region = region or whole(shape)
    wide = with_neighbours(recipe, shape, region)
    recipe, part = for_region(recipe, shape, wide), relative(region, wide)
    given = image.cropped(wide)
    if not lazy:
        given, mask = loaded(given, progress), mask_within(mask, wide)
    if request.background is not None:
        recipe = replace(recipe, noise=request.measured_noise(given, mask))
    if request.zoom is None:
        data = as_dask(given.data) if lazy and not is_lazy(given.data) else given.data
        result = restore_part(
            replace(given, data=data), mask, part, recipe, progress, request.workers
        )
    else:
        options = {n: getattr(recipe, n) for n in ("noise", "axes", "judge_colours", "seed")}
        options |= {"workers": request.workers, "progress": progress}
        result = zoom(given.recorded, request.zoom, **options)
    source, own = image.cropped(region), mask if lazy else mask_within(mask, part)
    filled = filling(own, given.cropped(part).data, recipe)
    facts = _facts(request, image, recipe, result) | {"filled": filled}
    parts = _parts(source, recipe, result, request.zoom or 1)
    if own is not None and (not isinstance(own, np.ndarray) or own.any()):
        parts["mask"] = replace(parts["variance"], data=own, channel_names=(), optics=())
    return Run(parts, facts, result._report, source, region)


def _facts(request: Request, image: ImageFile, recipe: Recipe, result: Result) -> dict[str, Any]:
    entries = {
        "version": records.VERSION,
        "package_version": __version__,
        "recipe": json.loads(replace(recipe, psf=result.psf).to_json()),
        "psf_fitted": which_fitted(recipe.psf, result.psf),
        "own_spacing": request.recipe.spacing is None and request.voxel is None,
        "zoom": request.zoom,
        "hot_pixels": bool(recipe.hot_pixels),
        "image": image.number,
        "noise": result.noise,
        "noise_estimated": "background" if request.background else request.recipe.noise is None,
        "source": image.path and str(image.path.absolute()),
    }
    return records.plain(entries)


def _parts(source: ImageFile, recipe: Recipe, result: Result, zoom: int) -> dict[str, ImageFile]:
    """Describe the arrays of a result as their source is described."""
    source = source if source.voxel else source.with_voxel(optical_voxel(recipe))
    steps = zip(source.scale, source.letters, strict=True)
    scale = tuple(step / zoom if letter in "YX" else step for step, letter in steps)
    image = replace(source, data=result.image, scale=scale, levels=(), record={})
    plain = replace(image, display={}, white_is_zero=False, colours=())
    grey = [axis for axis, letter in enumerate(str(recipe.axes)) if letter != "S"]
    clusters = plain.take_axes(grey, result.labels)
    if "C" not in clusters.letters:
        clusters = replace(clusters, letters=clusters.letters.replace("S", "C"))
    return {"image": image, "variance": replace(plain, data=result.variance), "clusters": clusters}
