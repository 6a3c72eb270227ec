"""The tiles of an array in memory, on a pool of threads."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..inference.report import Finding, findings_in
from ..inference.restorer import Outputs, Restorer
from ..measurement.reader import Reader
from ..support.tiles import Tile
from ..support.work import Work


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
        findings.extend(findings_in(faults, tile, layout))

    planes, tiling = list(layout.planes()), restorer.tiling
    groups = [[plane] for plane in planes] if restorer.needs_overviews else [planes]
    for group in groups:
        own, share = restorer, work.share(1 / len(groups))
        if restorer.needs_overviews:
            overviews = restorer.overviews_of(group[0], reader.read, share.share(0.08))
            own, share = replace(restorer, overviews=overviews), share.share(0.92)
        tiles = [tile for plane in group for tile in tiling.tiles(plane)]
        share.split(partial(restore, own), tiles, restorer.tiles_at_once)
    return outputs._replace(labels=layout.without_samples(outputs.labels)), findings
