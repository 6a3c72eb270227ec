"""The one writer and reader of results: their files' names, their lock, saving and loading."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..api.checks import check_mask
from ..formats.image import ImageFile
from ..formats.interface import TIFF_SUFFIXES, wants_zarr
from ..formats.mask_files import read_marks
from ..formats.reading import is_image, list_images, read_image
from ..formats.records import content_of, source_entry, summary_entries, summary_in
from ..formats.writing import write_images
from ..inference.report import AuditSummary
from ..support.axes import Layout
from ..support.progress import Progress, silent
from ..support.storage import Claim, Inputs, check_output, claim, exists_error
from .run import Run, reordered
from .settings import LAYERS, Request

PARTS: tuple[str, ...] = (*LAYERS, "mask")
# Their channel names and optics need OME.
_RICH = (".czi", ".nd2", ".lif", ".lsm", ".dv", ".r3d", ".ims")
# The entries in which the files of one run agree.
_OF_THE_RUN = ("recipe", "noise", "settings", "input", "zoom")


def split_name(path: Path) -> tuple[str, str]:
    """Split a file name before its suffix, of which ".ome" is a part."""
    suffix = re.search(r"(\.ome)?(\.[^.]*)?$", path.name, re.IGNORECASE)
    start = suffix.start() if suffix else len(path.name)
    return path.name[:start], path.name[start:]


def output_paths(target: Path, layers: Iterable[str]) -> dict[str, Path]:
    """Name each layer's output. The image is last, so that its presence means "all done"."""
    return {n: tagged(target, n) for n in layers if n != "image"} | {"image": target}


def batch_targets(sources: Sequence[Path], folder: Path, form: str | None) -> list[Path]:
    """Name the output of each input in ``folder``, as "tiff", as "zarr" or in its own format."""

    def name(source: Path, stem: str) -> str:
        suffix, last = split_name(source)[1], source.suffix.lower()
        if form == "zarr" or (form is None and source.is_dir() and is_image(source)):
            return f"{stem}.ome.zarr"
        return stem + (suffix if last in TIFF_SUFFIXES else ".ome.tif" if last in _RICH else ".tif")

    sources = [Path(os.path.abspath(source)) for source in sources]  # noqa: PTH100  ("." has no name)
    short = [name(s, split_name(s)[0] if is_image(s) or s.is_file() else s.name) for s in sources]
    uses = Counter(map(str.casefold, short))
    return [
        folder
        / (own if uses[own.casefold()] == 1 or own == source.name else name(source, source.name))
        for source, own in zip(sources, short, strict=True)
    ]


def tagged(target: Path, tag: str) -> Path:
    stem, suffix = split_name(target)
    return target.with_name(f"{stem}_{tag}{suffix}")


def check_distinct(outputs: Iterable[Path]) -> None:
    """Refuse two outputs of one name, also on file systems that ignore case."""
    for name, count in Counter(str(path).casefold() for path in outputs).items():
        if count > 1:
            raise ValueError(
                f"Several inputs would be written to {name}. Run them into separate folders."
            )


def claim_outputs(
    target: Path, parts: Iterable[str], overwrite: bool, inputs: Inputs
) -> AbstractContextManager[Claim]:
    """Reserve the parts that are to be written, and the other names of the same result."""
    outputs = reversed(output_paths(target, parts).values())  # so that a refusal names the image
    beside, store = output_paths(target, PARTS).values(), wants_zarr(target)
    return claim(outputs, beside=beside, overwrite=overwrite, inputs=inputs, store=store)


def earlier_outputs(request: Request, target: Path) -> dict[str, Mapping[str, Any]]:
    """Return the records of the layers that the same job has written already.

    Anything else in the way is refused, unless the job may overwrite it.
    """
    found = {}
    for layer, path in output_paths(target, request.layers).items():
        if not os.path.lexists(path):
            continue
        check_output(path, overwrite=True, store=wants_zarr(path))
        record = stored_record(path)
        if record.get("settings") == request.digest and record.get("content") == layer:
            found[layer] = record
        elif not request.overwrite:
            raise mismatch_error(path, "settings") if record else exists_error(path)
    return found


def unasked_layers(request: Request, target: Path) -> dict[Path, Mapping[str, Any]]:
    """Return the variance and clusters of an earlier run that this one would not replace."""
    beside = {layer: tagged(target, layer) for layer in LAYERS if layer not in request.layers}
    stored = {layer: stored_record(path) for layer, path in beside.items()}
    return {beside[n]: record for n, record in stored.items() if record.get("content") == n}


def mismatch_error(path: Path, what: str) -> FileExistsError:
    cause = "other settings or another release" if what == "settings" else "another input or mask"
    return FileExistsError(
        f"{path} was made with {cause}, so this job cannot resume it. "
        "Choose another output, or ask to overwrite it."
    )


def stored_content(path: Path) -> str | None:
    """Tell which of `PARTS` a file is, if this package wrote it."""
    may_be = path.suffix.lower() in TIFF_SUFFIXES or path.is_dir()
    return content_of(stored_record(path)) if may_be else None


def stored_record(path: Path) -> Mapping[str, Any]:
    try:
        return list_images(path)[0].record
    except (OSError, ValueError, MemoryError):
        return {}


def outputs(run: Run, parts: Iterable[str], target: Path) -> dict[str, ImageFile]:
    """Return parts as they are written, each with the record but for its audit."""
    source = run.facts.get("source")
    facts = {**run.facts, "source": source and source_entry(Path(source), target)}
    files = {name: run.parts[name] for name in parts}
    if "mask" in files:
        files["mask"] = _stored_mask(files["mask"], run.image.data.shape)
    return {n: replace(file, record={**facts, "content": n}) for n, file in files.items()}


def with_summary(output: ImageFile, summary: AuditSummary) -> ImageFile:
    return replace(output, record={**output.record, **summary_entries(summary)})


def _stored_mask(mask: ImageFile, shape: Sequence[int]) -> ImageFile:
    """Leave out the axes along which a mask repeats, where the others are known by their names."""
    letters, data = mask.letters, mask.data != 0
    if "S" in letters:
        data = data.any(axis=letters.index("S"), keepdims=True)
    varied = [axis for axis, a in enumerate(letters) if a in "YX" or data.shape[axis] > 1]
    if any(letters[axis] == "Q" for axis in varied):
        varied = [axis for axis, letter in enumerate(letters) if letter != "S"]
    data = np.broadcast_to(data, [n if axis in varied else 1 for axis, n in enumerate(shape)])
    index = tuple(slice(None) if axis in varied else 0 for axis in range(data.ndim))
    return mask.take_axes(varied, data[index].astype(np.uint8))


def save(
    run: Run, target: Path, *, overwrite: bool = False, progress: Progress = silent
) -> dict[str, Path]:
    """Write each part, and return its path. Those of a result that is replaced go with it."""
    image, source = run.image, run.facts.get("source")
    if sorted(image.stored_letters) == sorted(image.letters):  # as the command would keep them
        run = run.transposed(order_like(image.letters, image.stored_letters))
    read = [*image.files, *map(Path, filter(None, [source]))]
    inputs = Inputs(path for path in read if is_image(path))
    parts = [part for part in PARTS if part in run.parts]
    with claim_outputs(target, parts, overwrite, inputs) as held:
        paths = output_paths(target, PARTS)
        earlier = [part for part, path in paths.items() if stored_content(path) == part]
        for part in (*parts, *earlier):
            if paths[part].exists() and not (overwrite and part in ("image", *earlier)):
                raise FileExistsError(f"{paths[part]} already exists. Choose another name.")
        stale = [paths[part] for part in earlier if part not in parts]
        files, paths = outputs(run, parts, target), output_paths(target, parts)
        images = {path: with_summary(files[part], run.summary) for part, path in paths.items()}
        write_images(held, images, stale, progress)
    return paths


def load(path: Path, others: Sequence[str] = PARTS[1:]) -> Run:
    """Read a restored image and the ``others`` of its run, with the axes of that image."""
    image = read_image(path)
    facts = record_with_source(image)
    try:
        used = facts["recipe"].get("axes") or image.axes
        facts, summary = reordered(facts, summary_in(facts), used, _places(image.axes, used))
        run = Run(parts := {"image": image}, facts, summary)
        axes = str(run.recipe.axes)
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"The record in {path.name} is damaged: {error}") from error
    for part in others:
        if (other := tagged(path, part)).exists():
            try:
                parts[part] = _load_part(other, part, image, axes)
            except (ValueError, OSError, IndexError) as error:
                warnings.warn(f"{other.name} was left out: {error}", stacklevel=2)
    return run


def _load_part(path: Path, part: str, image: ImageFile, axes: str) -> ImageFile:
    record = stored_record(path)
    if content_of(record) != part or not _same_run(record, image.record):
        raise ValueError("it is not of the same run.")
    if part == "mask":
        marks = check_mask(read_marks(path, image), Layout(image.data.shape, axes))
        return replace(image, data=marks, levels=(), channel_names=(), optics=(), colours=())
    own = [axis for axis, letter in enumerate(axes) if letter != "S" or part != "clusters"]
    file = read_image(path)
    file = file.transposed(order_like(file.axes, "".join(axes[axis] for axis in own)))
    if list(file.data.shape) != [image.data.shape[axis] for axis in own]:
        raise ValueError("its shape is not the image's.")
    return file


def record_with_source(image: ImageFile) -> dict[str, Any]:
    """Return a file's record with the whole path of its input."""
    if image.path is None or not isinstance(source := image.record.get("source"), str):
        return dict(image.record)
    return {**image.record, "source": str((image.path.parent / source).resolve())}


def restored_file(path: Path) -> Path:
    """Return the restored image that a variance, clusters or mask file belongs to, or else it."""
    part, (stem, suffix) = stored_content(path), split_name(path)
    image = path.with_name(stem.removesuffix(f"_{part}") + suffix)
    return image if part and _same_run(stored_record(image), stored_record(path)) else path


def _same_run(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return all(one.get(key) == other.get(key) for key in _OF_THE_RUN)


def order_like(axes: str, wanted: str) -> list[int]:
    """Return the transposition that brings axes into another order."""
    return list(np.argsort(_places(axes, wanted)).tolist())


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
