"""Fit the rule that mixes the members of `best`: python scripts/fit_mixing.py DATA

Run it after any change to those members. It takes about a minute, and scores the rule on scenes
that it was not fitted on.
"""

import argparse
from pathlib import Path

import numpy as np
from preset_scenes import Scene, colour, faint_spots, micrographs, photographs, volume

from napari_gmm_restore.priors.auto import BY_CLASS, find_candidates
from napari_gmm_restore.priors.mixing import RULE_FILE, Choices, MixingRule, list_choices
from napari_gmm_restore.support.work import Work

UNITS, STEPS, BATCH, RATE, DECAY = 32, 8000, 1024, 0.006, 0.02


def lesson(scene: Scene) -> tuple[Choices, np.ndarray]:
    """Return the choices and the wanted change, over the scene's error, so that all count alike."""
    by_class = BY_CLASS._prepare([scene.measurement], Work())
    mean, members = find_candidates(by_class, scene.measurement, Work())
    planes = list_choices(scene.measurement, mean.image, members)
    moves, statistics = map(np.hstack, zip(*planes, strict=True))
    wanted = (scene.clean - mean.image).ravel()
    return Choices(moves / wanted.std(), statistics), wanted / wanted.std()


def fit(lessons: list[tuple[Choices, np.ndarray]]) -> MixingRule:
    """Minimise the squared error with Adam."""
    moves, statistics = (np.hstack([each[part] for each, _ in lessons]).T.copy() for part in (0, 1))
    wanted = np.concatenate([change for _, change in lessons])
    rng = np.random.default_rng(0)
    inner = rng.normal(0, 0.3, (UNITS, statistics.shape[1])).astype(np.float32)
    rule = MixingRule(inner, np.zeros((moves.shape[1], UNITS), np.float32))
    means, squares = ([np.zeros_like(matrix) for matrix in rule] for _ in range(2))
    for step in range(STEPS):
        rows = rng.integers(len(wanted), size=BATCH)
        batch = Choices(moves[rows].T, statistics[rows].T)
        units = np.tanh(rule.inner @ batch.statistics)
        pull = (rule.change(batch) - wanted[rows]) * batch.moves
        slopes = (rule.outer.T @ pull * (1 - units**2)) @ batch.statistics.T, pull @ units.T
        for matrix, mean, square, slope in zip(rule, means, squares, slopes, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            size = np.sqrt(square / (1 - 0.99 ** (step + 1)) + 1e-12)
            matrix -= RATE * (1 - step / STEPS) * (mean / size + DECAY * matrix)
    return rule


def scenes(folder: Path, seed: int, photos: int, micros: int) -> dict[str, list[Scene]]:
    return {
        "photographs": list(photographs(folder, photos, 104, seed)),
        "micrographs": list(micrographs(micros, 96, seed)),
        "colour": [colour(seed)],
        "volume": [volume(seed)],
        "spots": [faint_spots(seed)],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds bsd-train")
    folder = parser.parse_args().data
    rule = fit([lesson(scene) for kind in scenes(folder, 0, 48, 8).values() for scene in kind])
    np.savez(RULE_FILE, **rule._asdict())
    for name, kind in scenes(folder, 1, 6, 3).items():
        left = [np.mean((rule.change(c) - wanted) ** 2) for c, wanted in map(lesson, kind)]
        print(f"Held-out {name}, gain in dB:", np.round(-10 * np.log10(left), 2))


if __name__ == "__main__":
    main()
