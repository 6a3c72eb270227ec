"""The tiles of a job as a Dask graph: one task a tile, shared by the three outputs."""

import math
import operator
import threading
import uuid
from collections import ChainMap
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from ..inference.movies.spans import Span
from ..inference.movies.stretches import Stretch
from ..inference.restorer import Outputs, Restorer
from ..measurement.reader import Block, Reader
from ..support.arrays import AnyArray, Array, Shape
from ..support.axes import Layout, Plane
from ..support.tiles import Tile, grown
from ..support.work import heartbeat, start_work
from .findings import FindingsLog, LazyReport

# Dask does not know what a task takes, so the threads of each process take turns.
_turns = cache(threading.Semaphore)
_LEARNING = threading.Lock()


def lazy_outputs(
    restorer: Restorer, reader: Reader, given: Layout, workers: int
) -> tuple[Outputs, LazyReport]:
    """``given`` is the layout in which the report names places.

    A stretch of a long movie is learned on ``workers`` threads, since its frames all wait for it.
    """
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
    sources = {"image": reader.image, "mask": reader.mask}
    lazy = {name: array for name, array in sources.items() if isinstance(array, da.Array)}
    # But an overview or a stretch reads many blocks, which would all wait for their tiles.
    is_learned = any(map(restorer.spans, layout.planes()))
    reads_alone = is_learned or restorer.needs_overviews
    apart: dict[str, Any] = {n: _ReadAlone(a) if reads_alone else None for n, a in lazy.items()}
    graphs = {} if is_learned else {n: _with_halos(array, restorer) for n, array in lazy.items()}
    record = np.dtype([("image", restorer.dtype), ("variance", restorer.dtype), ("labels", "u2")])
    token = uuid.uuid4().hex
    log = FindingsLog(given, math.prod(map(len, chunks)), token)
    shared = _Shared(restorer, replace(reader, **apart), tuple(graphs), record, log)
    plan = delayed(shared, name=f"plan-{token}")
    solved, name, noted = (f"{kind}-{token}" for kind in ("restore", "outputs", "notes"))
    tasks: dict[Any, Any] = {}
    for index in np.ndindex(*map(len, chunks)):
        tile = shared.tile(index)
        planes = [each.plane for each in shared.tiles(index)] if graphs else []
        keys = [[_key(array, layout, index, p) for p in planes] for array in graphs.values()]
        overviews: Any = None
        if restorer.needs_overviews:
            overviews = (f"overview-{token}", *tile.plane)
            tasks[overviews] = (partial(_overviews, tile.plane), plan.key)
        stretches, corner = [], [span.start for span in tile.core]
        for span in restorer.spans(tile.plane):
            stretches.append((f"learn-{token}", *corner, *span.plane(0)))
            tasks[stretches[-1]] = (partial(_learn, tile, span, workers), plan.key)
        restore = partial(_restore_block, index)
        tasks[solved, *index] = (restore, plan.key, overviews, stretches, *keys)
        tasks[name, *index] = (operator.getitem, (solved, *index), 0)
        tasks[noted, *index] = (operator.getitem, (solved, *index), 1)
    graph = HighLevelGraph.from_collections(name, tasks, [plan, *graphs.values()])
    records = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), record))
    labels = layout.without_samples(records["labels"])
    notes = {i: Delayed((noted, *i), graph, layer=name) for i in np.ndindex(records.numblocks)}
    return Outputs(records["image"], records["variance"], labels), LazyReport(log, notes)


class _ReadAlone:
    """A Dask array that a task reads on its own thread."""

    def __init__(self, array: AnyArray) -> None:
        self._array, self.shape = array, array.shape

    @cached_property
    def _tasks(self) -> dict[Any, Any]:
        return dict(self._array.dask)

    def __getitem__(self, index: Any) -> Any:
        # Dask would go through the whole graph for each part, and a movie has many.
        part = self._array[index]
        tasks = ChainMap(dict(part.dask.layers[part.name]), self._tasks)
        needed, _ = cull(tasks, part.__dask_keys__())
        return da.Array(needed, part.name, part.chunks, meta=part).compute(scheduler="synchronous")


class _Shared:
    """Opaque to Dask, which would otherwise take the job's dataclasses apart."""

    def __init__(
        self,
        restorer: Restorer,
        reader: Reader,
        lazy: tuple[str, ...],
        record: Any,
        log: FindingsLog,
    ) -> None:
        self.restorer, self.reader, self.lazy, self.record = restorer, reader, lazy, record
        self.cores, self.log = restorer.tiling.core_spans(), log

    def tile(self, index: Shape) -> Tile:
        """Return the tile of an output block."""
        layout = self.restorer.layout
        core = tuple(
            spans[index[layout.axes.index(letter)] if letter in layout.axes else 0]
            for letter, spans in zip("ZYX", self.cores, strict=True)
        )
        return self.restorer.tiling.tile(tuple(index[axis] for axis in layout.plane_axes), core)

    def tiles(self, index: Shape) -> list[Tile]:
        """Return that tile, then its helpers in other frames."""
        tile = self.tile(index)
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
    with _turns(shared.restorer.tiles_at_once), start_work(1, heartbeat.get()) as work:
        return shared.restorer.overviews_of(plane, shared.reader.read, work)


def _learn(tile: Tile, span: Span, workers: int, shared: _Shared) -> Stretch:
    with _LEARNING, start_work(workers, heartbeat.get()) as work:
        return shared.restorer.learn(tile, span, shared.reader, work)


def _restore_block(
    index: Shape, shared: _Shared, overviews: Any, stretches: list[Stretch], *blocks: list[Array]
) -> tuple[Array, str]:
    """Return the outputs of a tile, and the note of its findings."""
    reader, tiles = shared.reader, shared.tiles(index)
    learned = list(zip(stretches, shared.restorer.spans(tiles[0].plane).values(), strict=True))
    restorer = replace(shared.restorer, overviews=overviews or (), learned=learned)
    given, planes = dict(zip(shared.lazy, blocks, strict=True)), [tile.plane for tile in tiles]

    def read(tile: Tile) -> Block:
        own = {name: np.asarray(parts[planes.index(tile.plane)]) for name, parts in given.items()}
        image = own["image"] if "image" in own else reader.read_image(tile)
        mask = own["mask"] if "mask" in own else reader.read_mask(tile)
        return reader.block(tile, image, mask)

    with _turns(restorer.tiles_at_once), start_work(1, heartbeat.get()) as work:
        *outputs, faults = restorer.restore(tiles[0], read, work)
    records = np.empty(outputs[0].shape, shared.record)
    for name, values in zip(Outputs._fields, outputs, strict=True):
        records[name] = values
    return records, shared.log.add(index, restorer.findings(tiles[0], faults))
