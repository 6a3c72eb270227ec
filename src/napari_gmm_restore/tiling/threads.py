"""The tiles of an array in memory, on a pool of threads."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from ..inference.movies.spans import Span
from ..inference.movies.stretches import Stretch
from ..inference.report import Finding
from ..inference.restorer import Outputs, Restorer
from ..measurement.reader import Reader
from ..support.axes import Plane
from ..support.tiles import Tile
from ..support.work import Work

_LEARNING = 0.5  # Choice: of the time for a long movie, for the progress bar.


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

    def restore(own: Restorer, tile: Tile, share: Work) -> None:
        *parts, faults = own.restore(tile, reader.read, share)
        for output, part in zip(outputs, parts, strict=True):
            output[layout.index(tile.plane, tile.core)] = part
        findings.extend(own.findings(tile, faults))

    tiling, planes = restorer.tiling, list(layout.planes())
    if shares := {plane: spans for plane in planes if (spans := restorer.spans(plane))}:
        each = work.share(len(shares) / len(planes) / len(tiling.tiles(())))
        for tile in tiling.tiles(()):
            _through_time(restorer, reader, tile, shares, restore, each)
        work = work.share(1 - len(shares) / len(planes))
        planes = [plane for plane in planes if plane not in shares]
    groups = [[plane] for plane in planes] if restorer.needs_overviews else [planes]
    for group in groups:
        own, share = restorer, work.share(1 / len(groups))
        if restorer.needs_overviews:
            overviews = restorer.overviews_of(group[0], reader.read, share.share(0.08))
            own, share = replace(restorer, overviews=overviews), share.share(0.92)
        tiles = [tile for plane in group for tile in tiling.tiles(plane)]
        share.split(partial(restore, own), tiles, restorer.tiles_at_once)
    return outputs._replace(labels=layout.without_samples(outputs.labels)), findings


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

    def restore_frame(plane: Plane, share: Work) -> None:
        own = [(learned[span], weight) for span, weight in shares[plane].items()]
        restore(replace(restorer, learned=own), replace(tile, plane=plane), share)

    ordered = sorted(shares, key=lambda plane: [span.order for span in shares[plane]])
    for needed, group in groupby(ordered, lambda plane: list(shares[plane])):
        learned = {span: learned[span] for span in needed if span in learned}
        for span in (span for span in needed if span not in learned):
            learned[span] = restorer.learn(tile, span, reader, work.share(_LEARNING / count))
        planes = list(group)
        work.share((1 - _LEARNING) * len(planes) / len(shares)).split(restore_frame, planes)
