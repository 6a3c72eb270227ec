"""Simulated cases in files of a few hundred, so that memory stays bounded and work resumes."""

import multiprocessing
import pickle
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from napari_gmm_restore.learned import files

from .simulator.frames import HELD_OUT_SCENES

SCENES_OF_A_SHARD = 70
Case = dict[str, np.ndarray]
# Given a generator and the numbers of the scenes that it may show.
Maker = Callable[[np.random.Generator, range], Case | None]
Outcome = TypeVar("Outcome")


def in_parallel(function: Callable[[Any], Outcome], items: Iterable[Any]) -> list[Outcome]:
    """Use a process for each core, with the learned files that this one uses."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    # A fork would inherit the locks of JAX's threads.
    with multiprocessing.get_context("spawn").Pool(None, _start, [files.folder]) as pool:
        return pool.map(function, items, chunksize=1)


def _start(folder: Path) -> None:
    files.folder = folder
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def simulate(make: Maker, seed: int, shards: int, cases: int, folder: Path) -> list[Path]:
    """Write the shards that are missing."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{number}.pickle" for number in range(shards)]
    in_parallel(partial(_write, make, seed, cases), [each for each in paths if not each.exists()])
    return paths


def _write(make: Maker, seed: int, cases: int, path: Path) -> None:
    number = int(path.stem)
    first = HELD_OUT_SCENES + number * SCENES_OF_A_SHARD
    scenes, groups = range(first, first + SCENES_OF_A_SHARD), defaultdict(list)
    for rng in np.random.default_rng([seed, number]).spawn(cases):
        if case := make(rng, scenes):
            groups[tuple(part.shape for part in case.values())].append(case)
    stacks = {
        shapes: {name: np.stack([case[name] for case in group]) for name in group[0]}
        for shapes, group in groups.items()
    }
    (draft := path.with_suffix(".draft")).write_bytes(pickle.dumps(stacks))
    draft.replace(path)


def read(paths: Iterable[Path]) -> list[Case]:
    """Return the cases of some shards, in one stack for each shape."""
    groups = defaultdict(list)
    for path in paths:
        for shapes, stack in pickle.loads(path.read_bytes()).items():
            groups[shapes].append(stack)
    return [
        {name: np.concatenate([stack.pop(name) for stack in group]) for name in list(group[0])}
        for _, group in sorted(groups.items())
    ]
