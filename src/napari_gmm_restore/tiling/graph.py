"""The tiles of a job as a Dask graph: one task a tile, shared by the three outputs."""

import math
import threading
import uuid
from dataclasses import replace
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph

from ..inference.report import Finding, findings_in
from ..inference.restorer import Outputs, Parts, Restorer
from ..measurement.reader import Block, Reader
from ..support.arrays import AnyArray, Array, Shape
from ..support.axes import Layout, Plane
from ..support.tiles import Tile, grown
from ..support.work import start_work
from .ledger import LazyReport, Ledger

# Dask does not know what a task takes, so the threads of each process take turns.
_turns = cache(threading.Semaphore)


def lazy_outputs(restorer: Restorer, reader: Reader, given: Layout) -> tuple[Outputs, LazyReport]:
    """``given`` is the layout in which the report names places."""
    layout = restorer.layout
    cores = dict(zip("ZYX", restorer.tiling.core_spans(), strict=True))
    chunks = tuple(
        tuple(span.stop - span.start for span in cores[letter])
        if letter in cores
        else ((length,) if letter == "S" else (1,) * length)
        for length, letter in zip(layout.shape, layout.axes, strict=True)
    )
    # Dask arrays reach a task as blocks. A task reads anything else itself, which keeps
    # neighbouring chunks from waiting in memory for each other.
    graphs = {
        name: _with_halos(array, restorer)
        for name, array in (("image", reader.image), ("mask", reader.mask))
        if isinstance(array, da.Array)
    }
    # But an overview reads a whole volume, whose blocks would all wait in memory for their tiles.
    apart: dict[str, Any] = {
        name: _ReadAlone(getattr(reader, name)) if restorer.needs_overviews else None
        for name in graphs
    }
    types = restorer.dtype, restorer.dtype, np.uint16, np.uint16
    record = np.dtype(list(zip(Parts._fields, types, strict=True)))
    token = uuid.uuid4().hex
    ledger = Ledger(given, math.prod(map(len, chunks)), token)
    shared = _Shared(restorer, replace(reader, **apart), tuple(graphs), record, ledger)
    plan, name = delayed(shared, name=f"plan-{token}"), f"restore-{token}"
    tasks: dict[Any, Any] = {}
    for index in np.ndindex(*map(len, chunks)):
        planes = [tile.plane for tile in shared.tiles(index)] if graphs else []
        keys = [[_key(array, layout, index, p) for p in planes] for array in graphs.values()]
        overviews: Any = None
        if restorer.needs_overviews:
            plane = tuple(index[axis] for axis in layout.plane_axes)
            overviews = (f"overview-{token}", *plane)
            tasks[overviews] = (partial(_overviews, plane), plan.key)
        tasks[name, *index] = (partial(_restore_block, index), plan.key, overviews, *keys)
    graph = HighLevelGraph.from_collections(name, tasks, [plan, *graphs.values()])
    records = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), record))
    labels = layout.without_samples(records["labels"])
    report = LazyReport(ledger, records["faults"], shared.findings)
    return Outputs(records["image"], records["variance"], labels), report


class _ReadAlone:
    """A Dask array that a task reads on its own thread."""

    def __init__(self, array: AnyArray) -> None:
        self._array, self.shape = array, array.shape

    def __getitem__(self, index: Any) -> Any:
        return self._array[index].compute(scheduler="synchronous")


class _Shared:
    """Opaque to Dask, which would otherwise take the job's dataclasses apart."""

    def __init__(
        self, restorer: Restorer, reader: Reader, lazy: tuple[str, ...], record: Any, ledger: Ledger
    ) -> None:
        self.restorer, self.reader, self.lazy, self.record = restorer, reader, lazy, record
        self.cores, self.ledger = restorer.tiling.core_spans(), ledger

    def findings(self, index: Shape, faults: Array) -> list[Finding]:
        return list(findings_in(faults, self.tiles(index)[0], self.restorer.layout))

    def tiles(self, index: Shape) -> list[Tile]:
        """Return the tile of an output block, then its helpers in other frames."""
        layout = self.restorer.layout
        core = tuple(
            spans[index[layout.axes.index(letter)] if letter in layout.axes else 0]
            for letter, spans in zip("ZYX", self.cores, strict=True)
        )
        tile = self.restorer.tiling.tile(tuple(index[axis] for axis in layout.plane_axes), core)
        return [tile, *self.restorer.helpers(tile).values()]


def _with_halos(array: AnyArray, restorer: Restorer) -> AnyArray:
    """Return an array whose blocks are the tiles with their halos."""
    layout, tiling = restorer.layout, restorer.tiling
    for letter, cores, margin, length in zip(
        "ZYX", tiling.core_spans(), tiling.halo(holes=True), layout.space, strict=True
    ):
        if letter in layout.axes and array.shape[axis := layout.axes.index(letter)] > 1:
            spans = [(*[slice(None)] * axis, *grown((c,), (margin,), (length,))) for c in cores]
            array = da.concatenate([array[span].rechunk({axis: -1}) for span in spans], axis)
    others = {a: -1 if x == "S" else 1 for a, x in enumerate(layout.axes) if x not in "ZYX"}
    return array.rechunk(others)


def _key(array: AnyArray, layout: Layout, index: Shape, plane: Plane) -> tuple[Any, ...]:
    """Name the block at ``index`` in another plane. A mask has one block where it broadcasts."""
    moved = dict(enumerate(index)) | dict(zip(layout.plane_axes, plane, strict=True))
    return (array.name, *(min(moved[a], count - 1) for a, count in enumerate(array.numblocks)))


def _overviews(plane: Plane, shared: _Shared) -> Any:
    with _turns(shared.restorer.tiles_at_once), start_work() as work:
        return shared.restorer.overviews_of(plane, shared.reader.read, work)


def _restore_block(index: Shape, shared: _Shared, overviews: Any, *blocks: list[Array]) -> Array:
    restorer = replace(shared.restorer, overviews=overviews or ())
    reader, tiles = shared.reader, shared.tiles(index)
    given, planes = dict(zip(shared.lazy, blocks, strict=True)), [tile.plane for tile in tiles]

    def read(tile: Tile) -> Block:
        own = {name: np.asarray(parts[planes.index(tile.plane)]) for name, parts in given.items()}
        image = own["image"] if "image" in own else reader.read_image(tile)
        mask = own["mask"] if "mask" in own else reader.read_mask(tile)
        return reader.block(tile, image, mask)

    with _turns(restorer.tiles_at_once), start_work() as work:
        outputs = restorer.restore(tiles[0], read, work)
    records = np.empty(outputs.image.shape, shared.record)
    for name, values in zip(outputs._fields, outputs, strict=True):
        records[name] = values
    shared.ledger.add(index, shared.findings(index, outputs.faults))
    return records
