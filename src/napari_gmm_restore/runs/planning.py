"""Pairing each image of a batch with its output, and checking all before any work starts."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from ..formats.image import ImageFile
from ..formats.interface import TIFF_SUFFIXES, advice_for, wants_zarr
from ..formats.mask_files import check_mask_file, read_mask
from ..formats.reading import find_images, find_others, is_image, load_image
from ..support.progress import Progress, silent
from ..support.storage import Inputs, check_folder
from .checkpoint import Checkpoint
from .listing import ListedImage, list_sources
from .reporting import Inspections, is_report
from .resuming import Written, check_resumable, restore_image
from .settings import Request
from .store import (
    batch_targets,
    check_distinct,
    output_paths,
    stored_content,
    tagged,
)


@dataclass(frozen=True)
class BatchPlan:
    """The images with their outputs, and what else lies in the folders.

    ``results`` are this package's own outputs among that.
    ``single`` is set for one image with an output named by the user, which is never skipped.
    ``report_folder`` is set if a folder of images, or several files, are restored into it.
    """

    request: Request
    pairs: list[tuple[ListedImage, Path]]
    skipped: list[Path]
    results: list[Path]
    single: bool
    report_folder: Path | None

    def run(
        self,
        listed: ListedImage,
        target: Path,
        inspections: Inspections,
        opened: Callable[[ImageFile], AbstractContextManager[Progress]],
        *,
        lazy: bool = False,
    ) -> Written | None:
        """Open, restore and inspect one image. None means that its outputs were there already.

        ``opened`` is shown the image, and gives what its progress is told to.
        """
        image, request = load_image(stored := listed.describe(), lazy=lazy), self.request
        named = replace(request.described(image), cautions=stored.cautions)
        with opened(image) as progress:
            mask_file, invert = request.mask_file, request.invert_mask
            mask = mask_file and read_mask(mask_file, named, invert=invert)
            done = restore_image(request, image, mask, target, progress, again=self.single)
        inspections.add(listed.label(short=True), named, target, done and done.run)
        return done


def plan_batch(
    request: Request,
    inputs: Sequence[Path],
    output: Path,
    *,
    form: str | None = None,
    choice: str | None = None,
    stack: str | None = None,
    mask: Path | None = None,
    invert_mask: bool = False,
    accessories: Sequence[Path] = (),
    progress: Progress = silent,
) -> BatchPlan:
    """``accessories`` are further inputs, such as a PSF, that may lie among the images."""
    for path in (marks := list(filter(None, [mask, request.background]))):
        check_mask_file(path)
    kept = [*accessories, *marks]
    sources, skipped = find_sources(inputs, kept)
    skipped = [path for path in skipped if path.resolve() != output.resolve()]
    sources, results = without_results(sources, inputs, or_restored=True)
    listed = list(list_sources(sources, choice, stack, progress))
    names_folder = not output.suffix or (output.is_dir() and not is_image(output))
    one_file = (len(inputs) == 1 and sources == list(inputs)) or (
        all(each.whole_set or each.stack for each in listed)
        and len({each.source for each in listed}) == 1
    )
    if named := one_file and not names_folder:
        if wants_zarr(output) != (form == "zarr") and form is not None:
            raise ValueError(f"--format {form} contradicts the name of the output, {output}.")
        targets = [output if len(listed) == 1 else _numbered(output, each) for each in listed]
    elif output.is_file() or output.suffix.lower() in (*TIFF_SUFFIXES, ".zarr"):
        raise ValueError(f"The output {output} must be a folder, to hold several images.")
    else:
        targets = targets_in(output, listed, form)
    written = [path for target in targets for path in output_paths(target, request.layers).values()]
    check_distinct(written)
    files = (file for each in listed for file in each.files)
    request = replace(
        request, inputs=Inputs([*kept, *files]), mask_file=mask, invert_mask=invert_mask
    )
    for path in written:
        request.inputs.protect_from(path)
    folder = output.parent if named else output
    folder.mkdir(parents=True, exist_ok=True)
    check_folder(folder)
    for target in targets:
        check_resumable(request, target)
    # Where outputs lie among the inputs, those of an interrupted run are not passed over.
    ours = {path.resolve() for path in written} | {Checkpoint.beside(t).folder for t in targets}
    skipped, results = ([p for p in each if p.resolve() not in ours] for each in (skipped, results))
    pairs = list(zip(listed, targets, strict=True))
    single = named and len(listed) == 1
    is_reported = not named and request.zoom is None and (sources != list(inputs) or pairs[1:])
    return BatchPlan(request, pairs, skipped, results, single, output if is_reported else None)


def targets_in(
    folder: Path, listed: Sequence[ListedImage], form: str | None, *, mark_sets: bool = True
) -> list[Path]:
    """Name each image's output after its file, and with ``mark_sets`` say if it is a whole set."""
    origins = list(dict.fromkeys(each.source for each in listed))
    own = dict(zip(origins, batch_targets(origins, folder, form), strict=True))

    def target(image: ListedImage) -> Path:
        path = own[image.source]
        return _numbered(tagged(path, "set") if image.whole_set and mark_sets else path, image)

    return list(map(target, listed))


def find_sources(
    inputs: Sequence[Path], kept: Sequence[Path] = ()
) -> tuple[list[Path], list[Path]]:
    """Return the images and the other things in the folders, less the files ``kept`` there."""
    apart = {path.resolve() for path in kept}
    sources = [s for s in find_images(inputs) if s in inputs or s.resolve() not in apart]
    if not sources:
        raise ValueError(f"{inputs[0]} holds no image beside the mask or the PSF.")
    others = (path for path in find_others(inputs) if not is_report(path))
    return sources, [path for path in others if path.resolve() not in apart]


def without_results(
    sources: Sequence[Path], inputs: Sequence[Path], *, or_restored: bool = False
) -> tuple[list[Path], list[Path]]:
    """Part the images that were found in folders from this package's outputs among them.

    With ``or_restored``, a folder of nothing but outputs stands for its restored images.
    """
    contents = {path: None if path in inputs else stored_content(path) for path in sources}
    mixed = {path.parent for path, content in contents.items() if content is None}
    kept = {
        path: content is None or (or_restored and content == "image" and path.parent not in mixed)
        for path, content in contents.items()
    }
    if not any(kept.values()):
        raise ValueError(f"{inputs[0]} holds only results of a restoration, and no recorded image.")
    return [path for path in kept if kept[path]], [path for path in kept if not kept[path]]


def describe_skipped(skipped: Sequence[Path], results: Sequence[Path] = ()) -> list[str]:
    kinds = {"no image in a known format": skipped, "results of an earlier restoration": results}
    return [
        f"Skipped, as {kind}: {', '.join(map(_shown_name, paths))}"
        for kind, paths in kinds.items()
        if paths
    ] + [f"{advice}." for advice in dict.fromkeys(map(advice_for, skipped)) if advice]


def _shown_name(path: Path) -> str:
    return f"{path.name}/" if path.is_dir() else path.name


def describe_in_doubt(outputs: Sequence[Path]) -> str:
    return f"In doubt, with cautions in their records: {', '.join(path.name for path in outputs)}"


def _numbered(target: Path, listed: ListedImage) -> Path:
    return target if listed.number is None else tagged(target, f"image{listed.number}")
