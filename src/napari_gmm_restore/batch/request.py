"""What to do to an image file, and the images that come of it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..api import restoring
from ..api.channel_optics import ChannelOptics, assumptions, completed, psf_from_optics
from ..api.checks import check_spacing
from ..api.psf_option import which_fitted
from ..api.recipe import Recipe
from ..api.result import Result
from ..api.zooming import noise_for_zoom, zoom
from ..formats import records
from ..formats.image import ImageFile
from ..formats.mask_files import read_marks
from ..inference.report import Verdict
from ..measurement.colours import with_alpha_judged
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray
from ..support.axes import resolve_axes
from ..support.progress import Progress
from ..support.storage import NO_INPUTS, Inputs
from .conversion import Conversion
from .deconvolving import check_voxel, optical_voxel
from .fingerprints import digest

LAYERS: tuple[str, ...] = ("image", "variance", "clusters")


@dataclass(frozen=True)
class Request:
    """Settings that a whole batch shares.

    Attributes
    ----------
    axes
        Axes that every image must have. The recipe's only hold for images that they fit.
    zoom
        If given, the image is enlarged by this factor instead of restored.
    dtype
        One of `conversion.DTYPES`, for the restored image; None keeps the result's own.
    layers
        Which of `LAYERS` to write.
    optics
        If given, each image is deconvolved with the optics that its file states, but for these.
    background
        If given, each image's noise is measured where this file marks it as free of specimen.
    inputs
        What no output may replace.
    """

    recipe: Recipe
    axes: str | None = None
    zoom: int | None = None
    dtype: str | None = None
    layers: tuple[str, ...] = LAYERS
    overwrite: bool = False
    workers: int | None = None
    optics: tuple[ChannelOptics, ...] | None = None
    background: Path | None = None
    inputs: Inputs = NO_INPUTS

    @cached_property
    def digest(self) -> str:
        """A fingerprint of all that decides the values, the package's version included."""
        options = (self.axes, self.zoom, self.dtype, repr(self.optics))
        measured = ["background"] * (self.background is not None)
        return digest(self.recipe.to_json(), *options, *measured)

    def stated_axes(self, image: ImageFile) -> str | None:
        """Return the axes that the user gave for this image, if any."""
        axes = self.recipe.axes or ""
        same_plane = all(axes.find(letter) == image.letters.find(letter) for letter in "YX")
        fits = len(axes) == image.data.ndim and (same_plane or image.guessed)
        return self.axes or (axes if fits else None)

    def axes_for(self, image: ImageFile) -> str:
        axes = self.stated_axes(image)
        if axes in (None, image.axes) and self.recipe.share_frames and any(image.meanings):
            # Wavelengths and angles would pass for frames. As channels, they stay apart.
            pairs = zip(image.axes, image.meanings, strict=True)
            axes = "".join("C" if meaning else letter for letter, meaning in pairs)
            if axes.count("C") > 1:
                raise ValueError(
                    f"Frames cannot be shared in an image with the axes {image.letters}, where Q "
                    f"is {' and '.join(filter(None, image.meanings))}."
                )
        if axes is None:
            return with_alpha_judged(image.data, resolve_axes(image.data.shape, image.axes))
        return resolve_axes(image.data.shape, axes)

    def recipe_for(self, image: ImageFile) -> Recipe:
        """Complete the recipe with the axes, the voxel size and the optics of a file."""
        axes, named, psf = self.axes_for(image), self.named(image), self.recipe.psf
        if self.optics is not None:
            psf = psf_from_optics(self._optics_of(image))
        volume = "Z" in axes and image.data.shape[axes.index("Z")] > 1
        spacing = check_spacing(self.recipe.spacing, volume=volume) or named.spacing
        if psf is not None and spacing is None and not volume and {*"YX"} <= {*named.voxel}:
            spacing = tuple(named.voxel[letter] for letter in "XYX")
        if psf is not None and self.recipe.spacing is None:
            check_voxel(psf, named, volume)
        needed = "Z" in axes or psf is not None
        # A file that stores its values as RGB does not say that they are colours.
        judged = "S" in axes and (self.recipe.judge_colours or not self.stated_axes(image))
        return replace(
            self.recipe,
            axes=axes,
            spacing=spacing if needed else None,
            psf=psf,
            judge_colours=judged,
        )

    def _optics_of(self, image: ImageFile) -> list[ChannelOptics]:
        axes = self.axes_for(image)
        count = image.data.shape[axes.index("C")] if "C" in axes else 1
        return completed(self.optics or (ChannelOptics(),), image.optics, count)

    def remarks(self, image: ImageFile) -> Iterator[str]:
        """Say where the recipe and the file disagree, and what is assumed."""
        axes, used = self.recipe.axes, self.recipe_for(image)
        if records.content_of(image.record) and self.zoom is None:
            yield records.second_restoration("It", image.record)
        if axes and not self.axes and not self.stated_axes(image):
            yield f"The recipe's axes, {axes}, do not fit, so the image is taken as {used.axes}."
        elif axes and not self.axes and axes != image.axes and not image.guessed:
            yield f"The recipe's axes, {axes}, are used in place of the file's, {image.axes}."
        if self.optics is not None:
            yield from assumptions(self._optics_of(image))
        elif used.psf is not None:
            psfs = cycle(used.psf if isinstance(used.psf, tuple) else [used.psf])
            for number, (optics, psf) in enumerate(zip(image.optics, psfs, strict=False)):
                if optics.transmitted and psf:
                    yield f"Channel {number} is transmitted light, for which no PSF holds."
        voxel = self.named(image).voxel
        if self.recipe.spacing and used.spacing and "X" in voxel:
            given = dict(zip("ZYX", used.spacing, strict=True))
            # Without a PSF, only the voxel's shape matters.
            unit = 1 if used.psf is not None else voxel["X"] / given["X"]
            if not all(math.isclose(given[a] * unit, voxel[a], rel_tol=0.01) for a in voxel):
                sizes = [" x ".join(f"{n:.4g}" for n in v.values()) for v in (given, voxel)]
                yield f"The voxel size {sizes[0]} is used in place of the file's, {sizes[1]} um."

    def background_of(self, image: ImageFile) -> AnyArray | None:
        return None if self.background is None else read_marks(self.background, self.named(image))

    def measured_noise(self, image: ImageFile, mask: AnyArray | None) -> NoiseModel:
        """Estimate an image's noise, with the help of the background if there is one."""
        axes, background = self.axes_for(image), self.background_of(image)
        if self.zoom is None:
            return restoring.estimate_noise(image.recorded, mask, axes, background=background)
        return noise_for_zoom(image.recorded, axes, background)

    def compute(
        self, data: AnyArray, mask: AnyArray | None, recipe: Recipe, progress: Progress
    ) -> Result:
        options = recipe.options()
        options.update(workers=self.workers, progress=progress)
        if self.zoom is None:
            return restoring.restore(data, mask, **options)
        names = ("noise", "axes", "judge_colours", "seed", "workers", "progress")
        return zoom(data, self.zoom, **{name: options[name] for name in names})

    def record(
        self, image: ImageFile, result: Result, recipe: Recipe, facts: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Return what each layer of a job says of it. ``facts`` are entries that the job knows."""
        entries = {
            "version": records.VERSION,
            "package_version": __version__,
            "recipe": json.loads(replace(recipe, psf=result.psf).to_json()),
            "psf_fitted": which_fitted(recipe.psf, result.psf),
            "own_spacing": self.recipe.spacing is None,
            "zoom": self.zoom,
            "hot_pixels": bool(recipe.hot_pixels),
            "image": image.number,
            "noise": result.noise,
            "noise_estimated": "background" if self.background else self.recipe.noise is None,
            "settings": self.digest,
            "input": None,
        }
        return records.plain(entries | dict(facts))

    def outputs(
        self, image: ImageFile, result: Result, recipe: Recipe, facts: Mapping[str, Any]
    ) -> dict[str, ImageFile]:
        """Describe each layer of what ``recipe`` gave."""
        record, named = self.record(image, result, recipe, facts), self.named(image)
        if not named.voxel:
            named = named.with_voxel(optical_voxel(recipe))
        steps = zip(named.scale, named.letters, strict=True)
        scale = tuple(step / (self.zoom or 1) if a in "YX" else step for step, a in steps)
        conversion = self.conversion(image, result)
        values = conversion.apply(result.image) if conversion else result.image
        restored = replace(named, data=values, scale=scale, levels=())
        layers, plain = {"image": restored}, replace(restored, display={}, white_is_zero=False)
        if "variance" in self.layers:
            layers["variance"] = replace(plain, data=result.variance, colours=())
        if "clusters" in self.layers:
            pixel_axes = [axis for axis, letter in enumerate(recipe.axes or "") if letter != "S"]
            clusters = replace(plain.take_axes(pixel_axes, result.labels), colours=())
            if "C" not in clusters.letters:
                clusters = replace(clusters, letters=clusters.letters.replace("S", "C"))
            layers["clusters"] = clusters
        return {n: replace(layers[n], record={"content": n} | record) for n in self.layers}

    def named(self, image: ImageFile) -> ImageFile:
        """Give the stated axes to an image whose file lacks them, or has Y and X elsewhere.

        Restoring a Z stack as "TYX" is a choice of method, and leaves it a Z stack.
        """
        axes = self.stated_axes(image)
        if axes is None:
            return image
        axes = resolve_axes(image.data.shape, axes)
        is_named = all(a != "Q" or m for a, m in zip(image.letters, image.meanings, strict=True))
        if is_named and all(axes.find(a) == image.letters.find(a) for a in "YX"):
            return image
        kept = [old in (new, "Q") for old, new in zip(image.letters, axes, strict=True)]
        return replace(
            image,
            letters=axes if axes.count("T") < 2 else axes.replace("T", "Q"),
            scale=tuple(s if keep else 1.0 for s, keep in zip(image.scale, kept, strict=True)),
            units=tuple(u if keep else None for u, keep in zip(image.units, kept, strict=True)),
            meanings=(),
        )

    def output_type(self, image: ImageFile) -> np.dtype[Any] | None:
        """Return the type that the restored image is to have, unless it keeps its own."""
        name = image.data.dtype.name if self.dtype == "same" else self.dtype
        return None if name is None else np.dtype(name)

    def conversion(self, image: ImageFile, result: Result) -> Conversion | None:
        dtype = self.output_type(image)
        if dtype is None:
            return None
        # Unless it is deconvolved, a result leaves the input's type only where that was clipped.
        is_sharpened = self.recipe.psf is not None or self.optics is not None
        is_harmless = np.can_cast(image.data.dtype, dtype) and not is_sharpened
        return Conversion(dtype, math.inf if is_harmless else result.noise.sigma)


def with_verdict(output: ImageFile, verdict: Verdict) -> ImageFile:
    return replace(output, record={**output.record, **records.verdict_entries(verdict)})
