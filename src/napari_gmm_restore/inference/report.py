"""What the audit found in a whole job, as sentences and as boxes."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntFlag, auto
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..measurement.noise.model import NoiseWarning
from ..support.arrays import Array, Floats, Ints, Region
from ..support.axes import Layout
from ..support.tiles import Tile, placed, whole
from .frames.neighbours import time_axis


class Fault(IntFlag):
    """What the audit can find at a pixel, the gravest first."""

    UNTOUCHED = auto()
    UNSHARED = auto()
    MISFIT = auto()
    SURPLUS = auto()
    OVERSTATED = auto()
    UNDERSTATED = auto()
    STRIPES = auto()
    TEXTURE = auto()
    # These three are mended, and leave the user nothing to correct, so they are only recorded.
    PATTERN = auto()
    LOSS = auto()  # a surplus under an estimated noise
    GRAIN = auto()  # likewise, more grain than that
    REPLACED = auto()  # an outlier, which is only counted
    MOVED = auto()  # no fault: a frame of a long movie, whose step is recorded


MARK_A_BACKGROUND = "mark a background without specimen and measure the noise there"
_SENTENCES = {
    Fault.UNTOUCHED: "Restoring would have removed far more than noise {}, so the input was kept "
    "there: have the noise estimated, or try the default method.",
    Fault.UNSHARED: "Sharing frames would have removed more than noise {}, so each frame was "
    "restored alone there: align the frames first, or do not share them.",
    Fault.MISFIT: "The PSF does not seem to fit the data {}, so the deconvolved detail may be "
    "false: check whether the PSF is too wide, or its voxel size wrong.",
    Fault.SURPLUS: "More was removed than the noise model allows {}, so the variance was raised: "
    "look at the residual for lost detail, and check the noise model.",
    Fault.OVERSTATED: "The image varies less than the noise model's noise alone {}, so "
    "detail may be lost: have the noise estimated, or type a weaker or a correlated one.",
    Fault.UNDERSTATED: "The image holds far more grain than the noise model allows {}, so noise "
    "or a camera's pattern may be left in, and the variance was raised: check the noise model.",
    Fault.STRIPES: "Offsets of rows or columns stronger than the remaining error are left {}, so "
    "the variance was raised: leave the stripes option at its default.",
    Fault.TEXTURE: "One frame cannot tell fine texture from noise {}, so some noise may be left "
    f"in: {MARK_A_BACKGROUND}, or restore repeated frames as a series.",
}
_MENDED = {
    Fault.PATTERN: "A pattern that is no noise had been removed {}, so it was put back.",
    Fault.LOSS: "More than the estimated noise was removed {}, and the variance holds it.",
    Fault.GRAIN: "Grain beyond the estimated noise was left in {}, and the variance holds it.",
}
_NOUNS = {"T": "frame", "Z": "slice", "Y": "row", "X": "column"}
# Choices: what a viewer and a sentence can show.
_MOST_BOXES, _MOST_PLACES, _MOST_RUNS = 200, 50_000, 4


class Finding(NamedTuple):
    """A connected region. It is held in shares of the image, so that it fits an enlarged one too.

    ``box`` has the starts along all axes, then the ends. The replaced pixels of a tile are one
    finding, with their number of ``pixels`` and the centres of some as ``places``. A ``step`` is
    how far a frame has moved along Y and X since the one before.
    """

    fault: Fault
    box: tuple[tuple[float, ...], tuple[float, ...]]
    share: float
    pixels: int = 0
    places: Sequence[Sequence[float]] = ()
    step: Sequence[float] = ()


def _in_shares(
    box: Region, tile: Tile, layout: Layout
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    spans = zip(layout.index(tile.plane, placed(box, tile.core)), layout.shape, strict=True)
    starts, ends = np.transpose([np.divide(s.indices(n)[:2], n) for s, n in spans]).tolist()
    return tuple(starts), tuple(ends)


def movement(step: Floats, tile: Tile, layout: Layout) -> Finding:
    """Note the step of a tile's frame, given in pixels."""
    box = _in_shares(whole(layout.space), Tile(tile.plane, *[whole(layout.space)] * 2), layout)
    return Finding(Fault.MOVED, box, 0, step=(step / layout.space[1:]).tolist())


def findings_in(faults: Array, tile: Tile, layout: Layout) -> Iterator[Finding]:
    """List the regions in the flags of a tile's core, which have all the image's axes."""
    faults = layout.to_block(faults)[0]
    present = np.bitwise_or.reduce(faults, axis=None)
    size = math.prod(layout.shape) / layout.length("S")

    for fault in Fault(int(present)) & ~Fault.REPLACED:
        regions, _ = scipy.ndimage.label(faults & np.uint16(fault))
        for number, box in enumerate(scipy.ndimage.find_objects(regions), 1):
            yield Finding(
                fault,
                _in_shares(box, tile, layout),
                np.count_nonzero(regions[box] == number) / size,
            )
    if present & Fault.REPLACED:
        box = _in_shares(whole(faults.shape), tile, layout)
        found = np.argwhere(layout.from_block(faults[None] & np.uint16(Fault.REPLACED)))
        some = found[: math.ceil(_MOST_PLACES * faults.size / size)]
        places = (some + 0.5) / layout.shape + box[0]
        yield Finding(Fault.REPLACED, box, len(found) / size, len(found), places.tolist())


class AuditSummary(NamedTuple):
    """What is kept of a report. Each of ``boxes`` has a start and an end for each axis.

    ``replaced`` counts the outliers that were filled, and ``replaced_at`` indexes some or all.
    ``shifts`` is as `Result` has it, in nested lists. ``mended`` are sentences that need no heed.
    """

    cautions: tuple[str, ...] = ()
    boxes: Sequence[Sequence[Sequence[int]]] = ()
    replaced: int = 0
    replaced_at: Sequence[Sequence[int]] = ()
    shifts: Sequence[Any] = ()
    mended: tuple[str, ...] = ()

    def summary(self) -> AuditSummary:
        return self

    def warn(self) -> None:
        for caution in self.cautions:
            warnings.warn(caution, NoiseWarning, stacklevel=2)


@dataclass(frozen=True)
class Report:
    """The findings in an image of some layout."""

    layout: Layout
    findings: Sequence[Finding]

    def within(self, region: Region) -> Report:
        """Return the report on a part of the image, given by its leading axes."""
        region = (*region, *[slice(None)] * len(self.layout.shape))
        spans = np.transpose(
            [s.indices(n) for s, n in zip(region, self.layout.shape, strict=False)]
        )
        shape, kept = spans[1] - spans[0], []
        for finding in (each for each in self.findings if each.fault != Fault.MOVED):
            box = self._box(finding)
            cut = (box - spans[0]).clip(0, shape) / shape
            if size := np.diff(cut, axis=0).prod():
                share = finding.share * size / np.diff(finding.box, axis=0).prod()
                places = np.reshape(finding.places, (-1, len(shape))) * self.layout.shape
                places = (places - spans[0]) / shape
                inside = ((places > 0) & (places < 1)).all(axis=1)
                count = round(finding.pixels * inside.sum() / max(len(places), 1))
                part = tuple(cut[0]), tuple(cut[1])
                kept.append(Finding(finding.fault, part, share, count, places[inside].tolist()))
        return Report(Layout(tuple(shape.tolist()), self.layout.axes), kept)

    def summary(self) -> AuditSummary:
        """Give each fault one sentence, the gravest first, and keep the largest boxes."""
        by_fault, ranked = defaultdict(list), sorted(self.findings, key=lambda f: (-f.share, f.box))
        for finding in ranked:
            by_fault[finding.fault].append(finding)
        replaced, shape = by_fault.pop(Fault.REPLACED, []), self.layout.shape
        shifts = self._shifts(by_fault.pop(Fault.MOVED, []))
        mended = [
            sentence.format(self._place(by_fault.pop(fault)))
            for fault, sentence in _MENDED.items()
            if fault in by_fault
        ]
        cautions = (_SENTENCES[f].format(self._place(by_fault[f])) for f in sorted(by_fault))
        doubtful = [finding for finding in ranked if finding.fault in by_fault]
        boxes = [self._box(finding).T.tolist() for finding in doubtful[:_MOST_BOXES]]
        places = np.reshape([p for finding in replaced for p in finding.places], (-1, len(shape)))
        indices = sorted((places * shape).astype(int).tolist())
        count = sum(finding.pixels for finding in replaced)
        return AuditSummary(tuple(cautions), boxes, count, indices, shifts, tuple(mended))

    def _shifts(self, moves: Sequence[Finding]) -> Sequence[Any]:
        """Add up the steps, if every frame has one."""
        layout, time = self.layout, time_axis(self.layout)
        if not moves or time is None:
            return ()
        steps = np.full((*(layout.shape[axis] for axis in layout.plane_axes), 2), np.nan)
        for move in moves:
            steps[*self._box(move)[0, layout.plane_axes]] = np.multiply(move.step, layout.space[1:])
        shifts = steps.cumsum(layout.plane_axes.index(time)).round(2) + 0.0
        return shifts.tolist() if np.isfinite(shifts).all() else ()

    def _box(self, finding: Finding) -> Ints:
        starts, ends = np.multiply(finding.box, self.layout.shape).round(6)
        return np.array([np.floor(starts), np.ceil(ends)], int)

    def _place(self, findings: Sequence[Finding]) -> str:
        boxes, parts = np.array([self._box(finding) for finding in findings]), []
        for letter, length, spans in zip(self.layout.axes, self.layout.shape, boxes.T, strict=True):
            marks = np.zeros(length + 1, int)
            np.add.at(marks, spans, [[1], [-1]])
            edges = np.flatnonzero(np.diff(marks.cumsum() > 0, prepend=False)).reshape(-1, 2)
            if (count := np.diff(edges).sum()) < length and letter != "S":
                if letter in "YX" or len(edges) > _MOST_RUNS:
                    edges = np.array([[edges.min(), edges.max()]])
                runs = ", ".join(f"{a}-{b - 1}" if b - 1 > a else f"{a}" for a, b in edges.tolist())
                parts.append(f"{_NOUNS.get(letter, 'channel')}{'s' if count > 1 else ''} {runs}")
        share = sum(finding.share for finding in findings)
        amount = "all" if share > 0.995 else f"{share:.0%}" if share >= 0.01 else "under 1%"
        return f"in {amount} of the image" + (f" ({'; '.join(parts)})" if parts else "")
