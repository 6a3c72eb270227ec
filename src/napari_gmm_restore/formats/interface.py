"""What a format's reader and writer offer, and the list of the formats."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol, cast

from ..support.progress import Progress
from .image import ImageFile


class FormatReader(Protocol):
    """A module that reads one format."""

    def read(self, path: Path) -> Sequence[ImageFile]:
        """Describe every image in the file. Large pixels stay on disk, and no file stays open."""


class FormatWriter(Protocol):
    """A module that writes one format."""

    def arrange(self, image: ImageFile, name: str) -> ImageFile:
        """Return the image as a file of this name would hold it, or raise ValueError."""

    def write(self, draft: Path, image: ImageFile, progress: Progress) -> None:
        """Write an arranged image. Lazy data is read piece by piece."""


@dataclass(frozen=True)
class FileFormat:
    """How to know a format's files. Its module is imported only when one is met."""

    name: str
    module: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    signature_offset: int = 0
    package: str | None = None  # in the extra "formats"
    holds_several: bool = True

    def reader(self) -> FormatReader:
        if self.package and not find_spec(self.package):
            raise ValueError(
                f"it is a {self.name} file, which needs the package {self.package}. "
                'Install it with: pip install "napari-gmm-restore[formats]"'
            )
        return cast(FormatReader, import_module(f".{self.module}", __package__))


TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MRC_SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali")

ZARR = FileFormat("OME-Zarr", "zarr_reading", (".zarr",))
FORMATS = (
    FileFormat("TIFF", "tiff_reading", (*TIFF_SUFFIXES, ".lsm", ".stk"), _TIFF_SIGNATURES),
    FileFormat("PNG", "pictures", (".png",), (b"\x89PNG\r\n\x1a\n",), holds_several=False),
    FileFormat("JPEG", "pictures", (".jpg", ".jpeg"), (b"\xff\xd8\xff",), holds_several=False),
    FileFormat("CZI", "czi", (".czi",), (b"ZISRAWFILE",), package="czifile"),
    FileFormat("ND2", "nd2", (".nd2",), (b"\xda\xce\xbe\n", b"\0\0\0\x0cjP"), package="nd2"),
    FileFormat("LIF", "lif", (".lif",), package="liffile"),
    FileFormat("MRC", "mrc", _MRC_SUFFIXES, (b"MAP ",), 208, "mrcfile", holds_several=False),
    ZARR,
)
SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes)
FORMAT_NAMES = f"{', '.join(each.name for each in FORMATS[:-1])} or {FORMATS[-1].name}"


def format_of(path: Path) -> FileFormat:
    """Tell a file's format by its first bytes, or else, where those prove little, by its name."""
    if path.is_dir():
        return ZARR
    with path.open("rb") as file:
        start = file.read(256)
    marked = (f for f in FORMATS if start.startswith(f.signatures, f.signature_offset))
    named = (f for f in FORMATS if f.package and path.suffix.lower() in f.suffixes)
    if found := next(marked, None) or next(named, None):
        return found
    raise ValueError(f"it is not a {FORMAT_NAMES} image" if start else "it is empty")


def wants_zarr(target: Path) -> bool:
    """Tell the output format by its name."""
    if target.suffix.lower() not in (*TIFF_SUFFIXES, ".zarr"):
        raise ValueError(f"The output {target} must end in .tif, .ome.tif or .ome.zarr.")
    return target.suffix.lower() == ".zarr"


def writer_for(target: Path) -> FormatWriter:
    module = "zarr_writing" if wants_zarr(target) else "tiff_writing"
    return cast(FormatWriter, import_module(f".{module}", __package__))
