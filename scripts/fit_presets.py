"""Refit the constants of a preset: python -m scripts.fit_presets DATA fast

Prints the preset for priors/pipeline.py or auto.py, and its scores on held-out scenes.
Sizes, steps, windows and the Wiener rounds' cut set a preset's speed, so they are left as they are.
Run fit_blend.py after any change.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from napari_gmm_restore.priors import pipeline
from napari_gmm_restore.priors.auto import ENSEMBLE, Ensemble, prepare_by_class
from napari_gmm_restore.priors.pipeline import Preset, with_coarse_scales
from napari_gmm_restore.priors.protocol import Estimate
from napari_gmm_restore.priors.rounds import Round
from napari_gmm_restore.support.work import Work

from .preset_scenes import Scene, faint_spots, light_kept, micrographs, photographs, volume

Value = TypeVar("Value")

# Losing a tenth of the light of faint spots counts as much as losing 0.1 dB.
DB_FOR_ALL_LIGHT = 1.0
LEAST_GAIN = 0.002
FACTORS = {"strength": 1.12, "cut": 1.1, "feedback": 1.12, "shrinkage": 1.5}
FACTORS |= {"rank_decay": 1.7, "taper": 1.5, "flatten": 1.4, "volume_strength": 1.25}
# Lower cuts only cost time. The other limits keep the fit from following its few scenes.
LIMITS = {"cut": (0.55, 2), "taper": (0, 1.8), "feedback": (0.15, 0.9)}


class Trial:
    """Scores presets on photographs, micrographs, a volume and faint spots."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.kinds = {
            "photographs": list(photographs(folder, 14, 132, seed)),
            "micrographs": list(micrographs(6, 120, seed)),
            "volume": [volume(seed)],
            "spots": [faint_spots(seed)],
        }
        self.scenes = [scene for kind in self.kinds.values() for scene in kind]
        self.after = lru_cache(64)(self._after)

    def _after(self, rounds: tuple[Round, ...]) -> list[np.ndarray]:
        if not rounds:
            return [scene.measurement.values for scene in self.scenes]
        pairs = zip(self.scenes, self.after(rounds[:-1]), strict=True)
        return [rounds[-1].sweep(s.measurement, x, Work(), last=False).image() for s, x in pairs]

    def scores(self, preset: Preset) -> dict[str, float]:
        images = iter(self.after(preset.rounds))

        def finish(scene: Scene) -> np.ndarray:
            fine = Estimate(*[next(images)] * 3)
            return with_coarse_scales(preset, scene.measurement, fine, Work()).image

        return {
            name: float(np.mean([score(scene, finish(scene)) for scene in scenes]))
            for name, scenes in self.kinds.items()
            for score in [light_kept if name == "spots" else Scene.psnr]
        }

    def merit(self, preset: Preset) -> float:
        return float(
            np.dot(list(self.scores(preset).values()), [0.67, 0.3, 0.03, DB_FOR_ALL_LIGHT])
        )


class EnsembleTrial(Trial):
    """Scores the mean of an ensemble on photographs and micrographs."""

    def __init__(self, folder: Path, seed: int) -> None:
        super().__init__(folder, seed)
        self.kinds = {
            "photographs": list(photographs(folder, 8, 112, seed)),
            "micrographs": list(micrographs(2, 96, seed)),
        }
        self.scenes = [scene for kind in self.kinds.values() for scene in kind]
        blocks = [scene.measurement for scene in self.scenes]
        self.by_class = [prepare_by_class([each], Work())(each, Work()).image for each in blocks]

    def scores(self, ensemble: Ensemble) -> dict[str, float]:
        pilot = pipeline.BEST.rounds
        chains = pilot + ensemble.wide, pilot + ensemble.large, ensemble.small
        members = zip(*map(self.after, chains), self.by_class, strict=True)

        def finish(scene: Scene) -> float:
            mean = np.average(next(members), axis=0, weights=np.float32(ensemble.weights))
            sweeps = [r.sweep(scene.measurement, mean, Work(), False) for r in ensemble.polishes]
            return scene.psnr((mean + np.mean([each.image() for each in sweeps], axis=0)) / 2)

        return {name: float(np.mean([*map(finish, kind)])) for name, kind in self.kinds.items()}

    def merit(self, ensemble: Ensemble) -> float:
        return float(np.dot(list(self.scores(ensemble).values()), [0.8, 0.2]))


def changes(rounds: tuple[Round, ...], names: list[str]) -> Iterator[Callable]:
    """Yield, for each free constant, a function that moves it a step up (1) or down (-1)."""
    for index, each in enumerate(rounds):
        held = {"volume_strength"} if each.feedback else {"cut", "shrinkage"}
        held |= {"feedback"} if each.feedback == 1 else set()
        for name in (name for name in names if name not in held and getattr(each, name)):

            def change(rounds: tuple[Round, ...], sign: int, at: int = index, name: str = name):
                value = round(getattr(rounds[at], name) * FACTORS[name] ** sign, 2)
                value = float(np.clip(value, *LIMITS.get(name, (0, 4))))
                return (*rounds[:at], replace(rounds[at], **{name: value}), *rounds[at + 1 :])

            yield change


def climb(start: Value, moves: list[Callable], merit: Callable[[Value], float]) -> Value:
    """Make each move in turn, up or down, for as long as it gains."""
    best, top = start, merit(start)
    for move in moves:
        for sign in (1, -1):
            before = best
            while (score := merit(candidate := move(best, sign))) > top + LEAST_GAIN:
                best, top = candidate, score
            if best is not before:
                break
    return best


def round_moves(
    preset: Preset | Ensemble, parts: list[str], names: list[str]
) -> Iterator[Callable]:
    for part in parts:
        for change in changes(getattr(preset, part), names):
            yield lambda p, sign, c=change, n=part: replace(p, **{n: c(getattr(p, n), sign)})


def move_leftover(preset: Preset, sign: int) -> Preset:
    return replace(preset, leftover=round(preset.leftover * 1.25**sign, 4))


def weight_move(index: int) -> Callable:
    def move(ensemble: Ensemble, sign: int) -> Ensemble:
        weights = [
            round(w * 1.3 ** (sign * (i == index)), 2) for i, w in enumerate(ensemble.weights)
        ]
        return replace(ensemble, weights=tuple(weights))

    return move


def show(preset: Preset | Ensemble) -> None:
    for name, value in vars(preset).items():
        if not (isinstance(value, tuple) and isinstance(value[0], Round)):
            print(f"{name}={value!r},")
            continue
        print(f"{name}=(")
        for each in value:
            own = [f.name for f in fields(each)[2:] if getattr(each, f.name) != f.default]
            words = ", ".join(f"{key}={getattr(each, key)}" for key in own)
            print(f"    Round({each.patch_size}, {each.group_size}, {words}),")
        print("),")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds bsd-train")
    parser.add_argument("quality", choices=["fast", "balanced", "best"])
    arguments = parser.parse_args()
    if arguments.quality == "best":
        present, kind = ENSEMBLE, EnsembleTrial
        moves = [*round_moves(present, ["wide", "large", "small"], ["strength", "feedback"])]
        moves += [*map(weight_move, range(4)), *round_moves(present, ["polishes"], ["strength"])]
    else:
        present, kind = getattr(pipeline, arguments.quality.upper()), Trial
        moves = [*round_moves(present, ["rounds"], list(FACTORS))]
        moves += [*round_moves(present, ["coarse_rounds"], ["strength", "cut"]), move_leftover]
    fitted = climb(present, moves, kind(arguments.data, 0).merit)
    show(fitted)
    unseen = kind(arguments.data, 1)
    for name, preset in (("present", present), ("fitted", fitted)):
        print(f"Held out, {name}:", {k: round(v, 3) for k, v in unseen.scores(preset).items()})


if __name__ == "__main__":
    main()
