"""What to do to an image, and the one rule for what wins.

What the user typed comes first, then the recipe, then what the file or layer states, then a guess.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ..api.channel_optics import ChannelOptics, assumptions, completed, psf_from_optics
from ..api.checks import check_spacing
from ..api.recipe import Recipe
from ..api.restoring import estimate_noise
from ..api.zooming import noise_for_zoom
from ..formats import records
from ..formats.image import ImageFile
from ..formats.mask_files import read_marks
from ..measurement.colours import with_alpha_judged
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray, Region
from ..support.axes import resolve_axes
from ..support.storage import NO_INPUTS, Inputs
from ..support.tiles import whole
from .conversion import Conversion
from .deconvolving import check_voxel, is_optical
from .fingerprints import digest
from .regions import for_region

LAYERS: tuple[str, ...] = ("image", "variance", "clusters")


@dataclass(frozen=True)
class Request:
    """Settings that any number of images may share.

    Attributes
    ----------
    axes
        Axes that every image must have. The recipe's only hold for images that they fit.
    voxel
        The (z, y, x) size of every image's voxel in micrometres, which its outputs then state.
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
    mask_file, invert_mask
        Where every image's mask is read, and whether that marks the pixels to keep.
    """

    recipe: Recipe
    axes: str | None = None
    voxel: tuple[float, ...] | None = None
    zoom: int | None = None
    dtype: str | None = None
    layers: tuple[str, ...] = LAYERS
    overwrite: bool = False
    workers: int | None = None
    optics: tuple[ChannelOptics, ...] | None = None
    background: Path | None = None
    inputs: Inputs = NO_INPUTS
    mask_file: Path | None = None
    invert_mask: bool = False

    @cached_property
    def digest(self) -> str:
        """A fingerprint of all that decides the values, the package's version included."""
        options = (self.axes, self.voxel, self.zoom, self.dtype, repr(self.optics))
        return digest(self.recipe.to_json(), *options, self.background is not None)

    def stated_axes(self, image: ImageFile) -> str | None:
        """Return the axes that the user gave for this image, if any."""
        axes = self.recipe.axes or ""
        same_plane = all(axes.find(letter) == image.letters.find(letter) for letter in "YX")
        fits = len(axes) == image.data.ndim and (same_plane or image.guessed)
        # The same axes in another order are those of a layer, or of a file in another format.
        is_reordered = axes != image.letters and sorted(axes) == sorted(image.letters)
        return self.axes or (axes if fits and not is_reordered else None)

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
        axes, described, psf = self.axes_for(image), self.described(image), self.recipe.psf
        if self.optics is not None:
            psf = psf_from_optics(self.optics_of(image))
        volume = "Z" in axes and image.data.shape[axes.index("Z")] > 1
        voxel, spacing = described.voxel, self.voxel
        if spacing is None and self.recipe.spacing:
            spacing = check_spacing(self.recipe.spacing, volume=volume)
            # Without optics of its own, a recipe has only ratios.
            if spacing and self.optics is not None and not is_optical(self.recipe.psf):
                pixel = voxel["X"] / spacing[2] if "X" in voxel else None
                spacing = tuple(pixel * step for step in spacing) if pixel else None
        if spacing is None:
            check_voxel(psf, described, volume)
            spacing = described.spacing
        if psf is not None and spacing is None and not volume and {*"YX"} <= {*voxel}:
            spacing = tuple(voxel[letter] for letter in "XYX")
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

    def portable(self, image: ImageFile | None) -> Recipe:
        """Return the settings as a recipe that leaves to other images what this one stated."""
        psf = self.recipe.psf
        if self.optics is not None:
            psf = psf_from_optics(self.optics_of(image) if image else self.optics)
        spacing = self.recipe.spacing
        if image and spacing and self.optics is not None:
            spacing = self.recipe_for(image).spacing
        axes = self.axes or self.recipe.axes
        return replace(self.recipe, axes=axes, spacing=self.voxel or spacing, psf=psf)

    def within(self, image: ImageFile, region: Region) -> tuple[Request, ImageFile]:
        """Return the request for a region that is to be taken as an image, and that image."""
        if region == whole(image.data.shape):
            return self, image
        recipe = for_region(self.recipe_for(image), image.data.shape, region)
        return replace(self, recipe=recipe, axes=recipe.axes, optics=None), image.cropped(region)

    def optics_of(self, image: ImageFile) -> list[ChannelOptics]:
        """Return each channel's optics: those of the file, amended by the typed ones."""
        axes = self.axes_for(image)
        count = image.data.shape[axes.index("C")] if "C" in axes else 1
        return completed(self.optics or (ChannelOptics(),), image.optics, count)

    def remarks(self, image: ImageFile) -> Iterator[str]:
        """Say where the settings and the file disagree, and what is assumed."""
        used = self.recipe_for(image)
        if records.content_of(image.record) and self.zoom is None:
            yield records.second_restoration("It", image.record)
        yield from self.disagreements(image)
        if self.optics is not None:
            yield from assumptions(self.optics_of(image))
        elif used.psf is not None:
            psfs = cycle(used.psf if isinstance(used.psf, tuple) else [used.psf])
            for number, (optics, psf) in enumerate(zip(image.optics, psfs, strict=False)):
                if optics.transmitted and psf:
                    yield f"Channel {number} is transmitted light, for which no PSF holds."

    def disagreements(self, image: ImageFile) -> Iterator[str]:
        """Say which of the file's axes and sizes are overruled, or overrule the recipe's."""
        axes, used = self.recipe.axes, self.recipe_for(image)
        if axes and sorted(axes) == sorted(image.letters):
            axes = None
        if axes and not self.axes and not self.stated_axes(image):
            yield f"The recipe's axes, {axes}, do not fit, so the image is taken as {used.axes}."
        elif axes and not self.axes and axes != image.axes and not image.guessed:
            yield f"The recipe's axes, {axes}, are used in place of the file's, {image.axes}."
        voxel = self._named(image).voxel
        if (self.voxel or self.recipe.spacing) and used.spacing and "X" in voxel:
            given = dict(zip("ZYX", used.spacing, strict=True))
            # Without a PSF, only the voxel's shape matters.
            unit = 1 if used.psf is not None or self.voxel else voxel["X"] / given["X"]
            if not all(math.isclose(given[a] * unit, voxel[a], rel_tol=0.01) for a in voxel):
                sizes = [" x ".join(f"{n:.4g}" for n in v.values()) for v in (given, voxel)]
                yield f"The voxel size {sizes[0]} is used in place of the file's, {sizes[1]} um."

    def background_of(self, image: ImageFile) -> AnyArray | None:
        if self.background is None:
            return None
        return read_marks(self.background, self.described(image))

    def measured_noise(self, image: ImageFile, mask: AnyArray | None) -> NoiseModel:
        """Estimate an image's noise, with the help of the background if there is one."""
        axes, background = self.axes_for(image), self.background_of(image)
        if self.zoom is None:
            return estimate_noise(image.recorded, mask, axes, background=background)
        return noise_for_zoom(image.recorded, axes, background)

    def described(self, image: ImageFile) -> ImageFile:
        """Return an image with the axes and sizes that its outputs are to state."""
        return self._named(image).with_voxel(dict(zip("ZYX", self.voxel or (), strict=False)))

    def _named(self, image: ImageFile) -> ImageFile:
        """Give the stated axes to an image whose file lacks them, or has Y and X elsewhere.

        Restoring a Z stack as "TYX" is a choice of method, and leaves it a Z stack.
        """
        axes = self.stated_axes(image)
        if axes is None:
            return image
        axes = resolve_axes(image.data.shape, axes)
        is_named = all(a != "Q" or m for a, m in zip(image.letters, image.meanings, strict=True))
        is_named &= "Z" in image.letters or "Z" not in axes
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

    def conversion(self, image: ImageFile, noise: NoiseModel) -> Conversion | None:
        dtype = self.output_type(image)
        if dtype is None:
            return None
        # Unless it is deconvolved, a result leaves the input's type only where that was clipped.
        is_sharpened = self.recipe.psf is not None or self.optics is not None
        is_harmless = np.can_cast(image.data.dtype, dtype) and not is_sharpened
        return Conversion(dtype, math.inf if is_harmless else noise.sigma)
