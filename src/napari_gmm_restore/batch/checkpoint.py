"""The folder in which a tiled job keeps its finished tiles until all are there."""

import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..support.arrays import AnyArray, Array, Region, Shape
from ..support.storage import write_bytes
from .dask_blocks import BlockCall
from .targets import mismatch_error

VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """``OUTPUT.partial``: a job.json, a folder of arrays for each layer, and notes of each tile."""

    folder: Path

    @classmethod
    def beside(cls, target: Path) -> "Checkpoint":
        return cls(target.parent.resolve() / f"{target.name}.partial")

    def matches(self, identity: Mapping[str, str], overwrite: bool) -> bool:
        """Tell whether this job was begun here. Refuse other work, unless it may be lost."""
        try:
            stored = json.loads((self.folder / "job.json").read_bytes())
        except (OSError, ValueError):
            stored = None
        if not isinstance(stored, dict) or "settings" not in stored:
            if self.folder.is_file() or any(self.folder.glob("[!.]*")):
                raise FileExistsError(f"{self.folder} is in the way. Choose another output.")
            return False
        differing = [name for name, value in identity.items() if stored.get(name) != value]
        if differing and not overwrite:
            raise mismatch_error(self.folder, differing[0])
        return not differing

    def begin(self, identity: Mapping[str, str], overwrite: bool) -> None:
        """Make the folder ready, keeping what the same job has left in it."""
        if not self.matches(identity, overwrite):
            self.remove()
            self.folder.mkdir()
            content = json.dumps({"version": VERSION, **identity})
            write_bytes(self.folder / "job.json", content.encode())

    def store(
        self, layer: str, level: int, data: AnyArray, chunks: Shape, names: list[str] | None = None
    ) -> tuple[AnyArray, list[BlockCall]]:
        """Return the stored twin of a Dask array, and the calls that write what it still lacks.

        ``chunks`` must divide the Dask array's own, so that no two tasks write the same file.
        """
        import zarr  # slow to import, and small jobs only look at the folder
        from dask.array.core import slices_from_chunks
        from zarr.storage import LocalStore

        place, notes = self.folder / layer / str(level), self.folder / "done" / f"{layer}-{level}"
        if notes.is_dir() and (place / "zarr.json").is_file():
            stored = zarr.open_array(LocalStore(place), mode="r+")
        else:
            shutil.rmtree(notes, ignore_errors=True)
            stored = zarr.create_array(
                LocalStore(place),
                shape=data.shape,
                dtype=data.dtype,
                chunks=chunks,
                dimension_names=names,
                overwrite=True,
            )
            notes.mkdir(parents=True)
        done = {path.name for path in notes.iterdir()}
        calls = []
        for index, region in zip(
            np.ndindex(*data.numblocks), slices_from_chunks(data.chunks), strict=True
        ):
            name = "_".join(f"{span.start}-{span.stop}" for span in region)
            if name not in done:
                write = partial(_write_tile, stored, region, notes / name)
                calls.append(BlockCall(write, data, index))
        return stored, calls

    def draft(self, layer: str) -> Path:
        """Return a layer's finished folder, cleared of the half chunks of killed writers."""
        for abandoned in list((self.folder / layer).rglob("*.partial")):
            abandoned.unlink()
        return self.folder / layer

    def remove(self) -> None:
        """Delete the folder in an order that is safe to interrupt: notes first, job.json last."""
        if self.folder.is_dir():
            for path in sorted(self.folder.iterdir(), key=lambda path: path.name != "done"):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
            shutil.rmtree(self.folder)


def _write_tile(stored: AnyArray, region: Region, note: Path, block: Array) -> None:
    if not note.parent.is_dir():
        raise FileNotFoundError(
            f"{note.parent} is not there. All workers must see the output under the same path."
        )
    stored[region] = block
    note.touch()
