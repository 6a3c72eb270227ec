"""The images that a list of files and folders stands for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..formats.image import FileSet, ImageFile
from ..formats.interface import format_of
from ..formats.reading import choose_image, list_images, load_image, whole_image
from ..support.progress import Progress, silent
from .sequences import join_numbered


@dataclass(frozen=True)
class ListedImage:
    """One image to work on. If ``image`` is None, the file is opened when its turn comes."""

    source: Path
    image: ImageFile | None = None
    choice: str | None = None
    whole_set: bool = False
    # The axis along which the files ``planes`` of the folder ``source`` are joined.
    stack: str | None = None
    planes: tuple[Path, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        """All that the image needs. Each file of a set needs the others."""
        members = self.image.part_of.files if self.image and self.image.part_of else ()
        return self.planes or (self.source, *members)

    @property
    def number(self) -> int | None:
        return None if self.image is None else self.image.number

    def label(self, *, short: bool = False) -> str:
        name = self.source.name if short else str(self.source)
        return name if self.number is None else f"{name} (image {self.number})"

    def describe(self) -> ImageFile:
        if self.stack:
            return join_numbered(self.planes, self.stack, self.choice)
        image = self.image or choose_image(list_images(self.source), self.choice or 0)
        return whole_image(image) if self.whole_set else image

    def open(self, *, lazy: bool = False) -> ImageFile:
        return load_image(self.describe(), lazy=lazy)


def list_sources(
    sources: Sequence[Path],
    choice: str | None = None,
    stack: str | None = None,
    progress: Progress = silent,
) -> Iterator[ListedImage]:
    """List each image of each file, or the chosen one. All files of a set make one image.

    With ``stack``, so do the files of each folder, along that axis.
    """
    if stack:
        for folder in dict.fromkeys(source.parent for source in sources):
            planes = tuple(source for source in sources if source.parent == folder)
            yield ListedImage(folder, choice=choice, stack=stack, planes=planes)
        return
    given, sets = {source.resolve() for source in sources}, dict[FileSet, bool]()
    for source in sources:
        progress(0.0)
        try:
            images = list_images(source) if format_of(source).holds_several else []
            images = [choose_image(images, choice)] if images and choice is not None else images
        except (ValueError, OSError, MemoryError):
            images = []  # it fails again in its turn, when the others can go on
        if not images:
            yield ListedImage(source, choice=choice)
        for image in images:
            if (files := image.part_of) and files not in sets:
                sets[files] = all(file.resolve() in given for file in files.files)
                yield ListedImage(source, image, whole_set=sets[files])
            elif not (files and sets[files]):
                yield ListedImage(source, image)
