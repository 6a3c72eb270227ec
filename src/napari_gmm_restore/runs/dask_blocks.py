"""Running a function on the blocks of Dask arrays, with progress and cancellation."""

import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from ..support.arrays import AnyArray, Array, Shape
from ..support.parameters import check_workers
from ..support.progress import Progress
from ..support.resources import cluster_client
from ..support.work import heartbeat

_POLL_SECONDS = 0.05


class BlockCall(NamedTuple):
    """``function`` is to be called with one ``block`` of a Dask ``array``."""

    function: Callable[[Array], Any]
    array: AnyArray
    block: Shape


def run_blocks(calls: Sequence[BlockCall], workers: int | None, progress: Progress) -> list[Any]:
    """Make all calls in one Dask graph, on the current cluster or else on threads.

    ``progress`` is called on this thread. If it raises, no further block is started.
    """
    from dask.highlevelgraph import HighLevelGraph

    if not calls:
        return []
    name = f"gmm-restore-{uuid.uuid4().hex}"
    # Dask breaks ties by the keys as text. In order, what nearby blocks share can soon be dropped.
    layer: dict[Any, Any] = {}
    for count, call in enumerate(calls):
        place = " ".join(f"{index:09}" for index in call.block)
        layer[name, place, count] = call.function, (call.array.name, *call.block)
    arrays = {call.array.name: call.array for call in calls}
    keys = list(layer)
    graph = HighLevelGraph.from_collections(name, layer, list(arrays.values())).cull(keys)
    client = cluster_client()
    if client is None:
        return _on_threads(graph, keys, workers, progress)
    return _on_cluster(graph, keys, client, progress)


def _on_threads(graph: Any, keys: list[Any], workers: int | None, progress: Progress) -> list[Any]:
    from dask.threaded import get

    wanted, finished, stop = set(keys), [], threading.Event()

    def before(*_: Any) -> None:
        if stop.is_set():
            raise CancelledError

    def after(key: Any, *_: Any) -> None:
        if key in wanted:
            finished.append(key)

    # Dask's loop blocks between tasks, so it gets a thread of its own.
    pool = ThreadPoolExecutor(check_workers(workers), initializer=lambda: heartbeat.set(before))
    with pool, ThreadPoolExecutor(1) as driver:
        hooks = [(None, None, before, after, None)]
        outcome = driver.submit(get, graph, keys, pool=pool, callbacks=hooks)
        try:
            while not wait([outcome], _POLL_SECONDS).done:
                progress(len(finished) / len(keys))
        finally:
            stop.set()
    return list(outcome.result())


def _on_cluster(graph: Any, keys: list[Any], client: Any, progress: Progress) -> list[Any]:
    futures = client.get(graph, keys, sync=False)
    try:
        waiting = futures
        while waiting := [future for future in waiting if not _succeeded(future)]:
            progress(1 - len(waiting) / len(keys))
            time.sleep(_POLL_SECONDS)
        return list(client.gather(futures))
    finally:
        client.cancel(futures)


def _succeeded(future: Any) -> bool:
    if future.status in ("error", "cancelled"):
        future.result()  # raises the cause
    return bool(future.status == "finished")
