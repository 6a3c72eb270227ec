"""Masks from files: images that are non-zero where pixels are missing, or ImageJ selections."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..support.arrays import AnyArray
from ..support.storage import AnyPath
from .image import ImageFile
from .on_disk import as_dask
from .reading import list_images, load_image

SELECTION_SUFFIXES = (".roi", ".zip")


def check_mask_file(path: Path) -> None:
    """Refuse a file that is no mask, before any image is read."""
    if path.suffix.lower() in SELECTION_SUFFIXES:
        from .selections import read_selections

        read_selections(path)
    else:
        list_images(path)


def read_marks(path: Path, image: ImageFile) -> AnyArray:
    """Return the pixels of ``image`` that a file marks, as `restore` takes a mask."""
    if path.suffix.lower() in SELECTION_SUFFIXES:
        from .selections import read_selections, selected_pixels

        return selected_pixels(read_selections(path), image)
    return fit_mask(_mask_image(path, image), image)


def read_mask(path: AnyPath, image: ImageFile, *, invert: bool = False) -> AnyArray:
    """Return the pixels that a file marks as missing, and warn of none or of most."""
    marked = read_marks(Path(path), image)
    marked = ~marked if invert else marked
    share = float(marked.mean())
    if share == 0:
        warnings.warn(f"The mask {path} marks nothing.", stacklevel=2)
    elif share > 0.5:
        remedy = "leave out the inversion" if invert else "ask to invert it"
        warnings.warn(
            f"The mask {path} marks {percent(share)} of the image as missing. "
            f"If those are the pixels to keep, {remedy}.",
            stacklevel=2,
        )
    return marked


def read_objects(path: Path, image: ImageFile) -> tuple[AnyArray, dict[int, str] | None]:
    """Return a number for each object, lined up with ``image``, and the names of selections."""
    if path.suffix.lower() in SELECTION_SUFFIXES:
        from .selections import read_selections, selected_pixels

        selections = read_selections(path)
        if image.upside_down_in_fiji:
            warnings.warn(
                "Fiji shows MRC files upside down, so the selections were turned over to match. "
                "Outlines that were drawn on a restored TIFF must be given as a label image.",
                stacklevel=2,
            )
        names = {number: each.name for number, each in enumerate(selections, 1)}
        return selected_pixels(selections, image, numbered=True), names
    labels = load_image(_listed_for(path, image))
    if labels.sources["format"] == "PNG":
        from .pictures import palette_indices

        indices = palette_indices(path)
        labels = labels if indices is None else ImageFile(indices, "YX")
    elif labels.sources["format"] == "JPEG":
        raise ValueError(f"The labels {path} are a JPEG, which alters numbers. Use TIFF or PNG.")
    if "S" in labels.letters:
        raise ValueError(f"The labels {path} are a colour picture. Give each object a number.")
    return _lined_up(_array(labels), labels.letters, image), None


def percent(share: float) -> str:
    return f"{100 * share:.1f} %" if share >= 0.001 else "under 0.1 %"


def _listed_for(path: Path, image: ImageFile) -> ImageFile:
    masks = list_images(path)
    if len(masks) > 1 and (image.number is None or image.number >= len(masks)):
        raise ValueError(f"The mask {path} holds {len(masks)} images. Give a file with one.")
    return masks[image.number or 0] if len(masks) > 1 else masks[0]


def _mask_image(path: Path, image: ImageFile) -> ImageFile:
    listed = _listed_for(path, image)
    if listed.sources["format"] == "JPEG":  # compression leaves faint ripples around each stroke
        return replace(listed, data=listed.data > max(listed.data.max() // 2, 16))
    if listed.sources["format"] != "PNG":
        return load_image(listed)
    from .pictures import palette_indices, png_samples

    # Transparent pixels are unmarked, so the picture is taken with its alpha.
    shown = _shows(png_samples(path), -1)
    indices = palette_indices(path)
    # Label images mark by index, and paint programs by colour. Strokes are the smaller part.
    readings = (
        [shown] if indices is None else [each for each in (indices != 0, shown) if each.any()]
    )
    return ImageFile(min(readings or [shown], key=np.count_nonzero), "YX")


def _shows(data: AnyArray, axis: int) -> AnyArray:
    """Mark whatever shows against black, in grey or RGB samples with or without alpha."""
    samples = np.moveaxis(data, axis, 0) != 0
    colours = 3 if len(samples) >= 3 else 1
    return samples[:colours].any(axis=0) & samples[colours:].all(axis=0)


def fit_mask(mask: ImageFile, image: ImageFile) -> AnyArray:
    """Return a mask image's marks, with their axes lined up with those of ``image``."""
    data, letters = _array(mask), mask.letters
    data = _shows(data, letters.index("S")) if "S" in letters else data != 0
    return _lined_up(data, letters.replace("S", ""), image)


def _array(file: ImageFile) -> AnyArray:
    return file.data if isinstance(file.data, np.ndarray) else as_dask(file.data)


def _lined_up(data: AnyArray, letters: str, image: ImageFile) -> AnyArray:
    long = [axis for axis, a in enumerate(letters) if data.shape[axis] > 1 or a in "YX"]
    names = [letters[axis] for axis in long]
    if "Q" in names or any(image.letters.count(name) != 1 for name in names):
        return data  # no match by name: `restore` goes by the shape
    data = data[tuple(slice(None) if axis in long else 0 for axis in range(data.ndim))]
    data = data.transpose([names.index(a) for a in image.letters if a in names])
    return data[tuple(slice(None) if a in names else None for a in image.letters)]
