"""Where outputs go, and whether they may go there."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from ..formats.interface import TIFF_SUFFIXES, wants_zarr
from ..formats.reading import is_image, list_images
from ..formats.records import content_of, verdict_in
from ..inference.report import Verdict
from ..support.storage import Claim, Inputs, check_output, claim, exists_error
from .request import LAYERS, Request

PARTS: tuple[str, ...] = (*LAYERS, "mask")
# Their channel names and optics need OME.
_RICH = (".czi", ".nd2", ".lif", ".lsm", ".dv", ".r3d", ".ims")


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


def stored_verdict(path: Path) -> Verdict:
    """Return what the audit said of a finished output."""
    return verdict_in(stored_record(path))


def stored_content(path: Path) -> str | None:
    """Tell which of `PARTS` a file is, if this package wrote it."""
    may_be = path.suffix.lower() in TIFF_SUFFIXES or path.is_dir()
    return content_of(stored_record(path)) if may_be else None


def stored_record(path: Path) -> Mapping[str, Any]:
    try:
        return list_images(path)[0].record
    except (OSError, ValueError, MemoryError):
        return {}
