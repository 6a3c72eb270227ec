"""A small neural network that weighs local statistics. Scripts fit each one on simulations."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ...support.arrays import Floats
from ...support.work import Work

_CELLS_AT_ONCE = 2048  # Choice: stays in the cache.


@dataclass(frozen=True, eq=False)
class Network:
    """Two layers of rectified linear units. A row of each matrix ends in its constant term."""

    local: Floats
    overall: Floats
    middle: Floats
    last: Floats

    def __call__(self, local: Floats, overall: Floats) -> Floats:
        """Map statistics, a column a cell, and those that all cells share, to outputs."""
        start = self.overall[:, :-1] @ overall + self.overall[:, -1]
        first = np.maximum(self.local @ local + start[:, None], 0)
        second = np.maximum(self.middle[:, :-1] @ first + self.middle[:, -1:], 0)
        return np.asarray(self.last[:, :-1] @ second + self.last[:, -1:])

    def on_cells(self, maps: Floats, overall: Floats, work: Work) -> Floats:
        """Return a map of each output, given one of each local statistic."""
        local = maps.reshape(len(maps), -1)
        starts = range(0, local.shape[1], _CELLS_AT_ONCE)
        parts = work.map(lambda at: self(local[:, at : at + _CELLS_AT_ONCE], overall), starts)
        return np.hstack(parts).reshape(-1, *maps.shape[1:])


def weights_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}_weights.npz")


@cache
def load_network(name: str) -> Network:
    with np.load(weights_file(name)) as stored:
        return Network(**stored)
