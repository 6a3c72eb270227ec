"""Where the learned files lie. `manifest.json` beside them says where each came from."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from ..support.arrays import Floats

SHIPPED = Path(__file__).parent
folder = SHIPPED  # while it trains, `training` points this at the files that it has made so far

Weights = Mapping[str, Floats]


def path_of(name: str) -> Path:
    return folder / f"{name}.npz"


@cache
def load_weights(path: Path) -> Weights:
    with np.load(path) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}
