"""The folder in which a tiled job keeps its finished tiles until all are there."""

import itertools
import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..support.arrays import AnyArray, Array, Region, Shape
from ..support.storage import Claim, check_name, flush, write_bytes
from .dask_blocks import BlockCall
from .fingerprints import digest
from .store import mismatch_error

VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """``OUTPUT.partial``: a job.json, a folder of arrays for each layer, and notes of each tile.

    ``identity`` holds the fingerprints by which a job knows the folder for its own.
    """

    folder: Path
    identity: Mapping[str, str]

    @classmethod
    def beside(cls, target: Path, **identity: str) -> "Checkpoint":
        return cls(target.parent.resolve() / f"{target.name}.partial", identity)

    def differences(self) -> list[str] | None:
        """Name the fingerprints in which the job that was begun here differs; None if none was."""
        try:
            stored = json.loads((self.folder / "job.json").read_bytes())
        except (OSError, ValueError):
            return None
        if not isinstance(stored, dict) or "settings" not in stored:
            return None
        return [name for name, value in self.identity.items() if stored.get(name) != value]

    def check(self, overwrite: bool) -> None:
        """Refuse another job's work, unless it may be lost, and whatever is no checkpoint."""
        differing = self.differences()
        if differing and not overwrite:
            raise mismatch_error(self.folder, differing[0])
        is_foreign = differing is None and os.path.lexists(self.folder)
        if is_foreign and (not self.folder.is_dir() or any(self.folder.glob("[!.]*"))):
            raise FileExistsError(f"{self.folder} is in the way. Choose another output.")

    def begin(self, held: Claim) -> None:
        """Make the folder ready, keeping what the same job has left in it."""
        check_name(self.folder)
        self.check(held.overwrite)
        if self.differences() != []:
            self.remove(held)
            self.folder.mkdir()
            content = json.dumps({"version": VERSION, **self.identity})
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

        place = self.folder / layer / str(level)
        # A cluster may still run tiles of a job that was killed. They find no folder for notes.
        notes = self.folder / "done" / f"{layer}-{level}-{digest(self.identity)[:16]}"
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
            flush([place / "zarr.json", place, place.parent, self.folder])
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

    def holds(self, layer: str) -> bool:
        return os.path.lexists(self.folder / layer)

    def draft(self, layer: str) -> Path:
        """Return a layer's finished folder, cleared of the half chunks of killed writers."""
        for abandoned in list((self.folder / layer).rglob("*.partial")):
            abandoned.unlink()
        return self.folder / layer

    def remove(self, held: Claim) -> None:
        """Delete the folder in an order that is safe to interrupt: notes first, job.json last."""
        if not os.path.lexists(self.folder):
            return
        held.inputs.protect_from(self.folder)
        for path in sorted(self.folder.iterdir(), key=lambda path: path.name != "done"):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
                flush([self.folder])
        shutil.rmtree(self.folder)


def _write_tile(stored: AnyArray, region: Region, note: Path, block: Array) -> None:
    """Note a tile as done only once its chunks would outlast a power cut."""
    if not note.parent.is_dir():
        raise FileNotFoundError(
            f"{note.parent} is not there. All workers must see the output under the same path."
        )
    stored[region] = block
    spans = zip(region, stored.chunks, strict=True)
    indices = itertools.product(*(range(s.start // n, -(-s.stop // n)) for s, n in spans))
    keys = [Path(stored.metadata.encode_chunk_key(index)) for index in indices]
    paths = (stored.store.root / each for each in {*keys}.union(*(key.parents for key in keys)))
    flush(filter(os.path.lexists, paths))  # a chunk of nothing but zeros has no file
    note.touch()
