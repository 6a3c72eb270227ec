"""The tiles of an array in memory, on a pool of threads."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from math import inf

import numpy as np

from ..inference.movies.spans import Span
from ..inference.movies.stretches import Stretch
from ..inference.report import Finding
from ..inference.restorer import Outputs, Restorer
from ..inference.solvers.solver import DEBLURRING_STEPS
from ..measurement.reader import Reader
from ..support.axes import Plane
from ..support.tiles import Tile
from ..support.work import Item, Work

# Choices: the progress bar's shares for learning a long movie, and for the overview of a volume.
_LEARNING, _OVERVIEW = 0.5, 0.08


def computed_outputs(
    restorer: Restorer, reader: Reader, work: Work
) -> tuple[Outputs, list[Finding]]:
    layout = restorer.layout
    grey = [1 if letter == "S" else n for n, letter in zip(layout.shape, layout.axes, strict=True)]
    outputs = Outputs(
        np.empty(layout.shape, restorer.dtype),
        np.empty(layout.shape, restorer.dtype),
        np.empty(grey, np.uint16),
    )
    findings: list[Finding] = []

    def restore(own: Restorer, tile: Tile, part: Work) -> None:
        with part:
            *arrays, faults = own.restore(tile, reader.read, part)
        for output, values in zip(outputs, arrays, strict=True):
            output[layout.index(tile.plane, tile.core)] = values
        findings.extend(own.findings(tile, faults))

    tiling, planes = restorer.tiling, list(layout.planes())
    if shares := {plane: spans for plane in planes if (spans := restorer.spans(plane))}:
        tiles = tiling.tiles(())
        parts = work.part(len(shares) / len(planes)).parts(len(tiles))
        for tile, part in zip(tiles, parts, strict=True):
            _through_time(restorer, reader, tile, shares, restore, part)
        planes = [plane for plane in planes if plane not in shares]
    groups = [[plane] for plane in planes] if restorer.needs_overviews else [planes]
    for group, part in zip(groups, work.parts(len(groups)), strict=True):
        own = restorer
        if restorer.needs_overviews:
            with part.part(_OVERVIEW, DEBLURRING_STEPS) as first:
                own = replace(own, overviews=own.overviews_of(group[0], reader.read, first))
        tiles = [tile for plane in group for tile in tiling.tiles(plane)]
        _each_in_its_part(partial(restore, own), tiles, part, restorer.tiles_at_once)
    return outputs._replace(labels=layout.without_samples(outputs.labels)), findings


def _each_in_its_part(
    function: Callable[[Item, Work], None], items: Sequence[Item], work: Work, most: float = inf
) -> None:
    """Give each item an equal part of the progress bar, and threads if the items leave some."""

    def call(pair: tuple[Item, Work], threads: Work) -> None:
        item, part = pair
        function(item, part if threads.workers > 1 else part.serial())

    work.split(call, zip(items, work.parts(len(items)), strict=True), most)


def _through_time(
    restorer: Restorer,
    reader: Reader,
    tile: Tile,
    shares: dict[Plane, dict[Span, float]],
    restore: Callable[[Restorer, Tile, Work], None],
    work: Work,
) -> None:
    """Restore one tile of long movies, and keep no stretch longer than its frames need it."""
    count, learned = len({span for each in shares.values() for span in each}), dict[Span, Stretch]()

    def restore_frame(plane: Plane, part: Work) -> None:
        own = [(learned[span], weight) for span, weight in shares[plane].items()]
        restore(replace(restorer, learned=own), replace(tile, plane=plane), part)

    ordered = sorted(shares, key=lambda plane: [span.order for span in shares[plane]])
    learning, frames_left = work.part(_LEARNING).parts(count), len(ordered)
    for needed, group in groupby(ordered, lambda plane: list(shares[plane])):
        learned = {span: learned[span] for span in needed if span in learned}
        for span in (span for span in needed if span not in learned):
            with learning.pop() as part:
                learned[span] = restorer.learn(tile, span, reader, part)
        planes = list(group)
        _each_in_its_part(restore_frame, planes, work.part(len(planes) / frames_left))
        frames_left -= len(planes)
