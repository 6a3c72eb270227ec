"""The networks compute what they should, on the inputs that they were trained on."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import pytest

from napari_gmm_restore.learned import files, network
from napari_gmm_restore.priors import auto
from training.inputs import recorded_inputs

MANIFEST = json.loads((files.SHIPPED / "manifest.json").read_text("utf-8"))


def drifted(name, now):
    """Processors round differently, and then group a few patches differently."""
    then = MANIFEST[name]["inputs"]
    assert now[name].keys() == then.keys()
    return [each for each in then if not np.allclose(now[name][each], then[each], 0.01, 0.015)]


def test_the_forward_pass_equals_the_obvious_sums():
    rng = np.random.default_rng(0)
    shapes = {"in": (5, 4), "shared": (3, 4), "middle": (5, 4), "out": (5, 2), "skip": 4}
    weights = {f"n {name}": rng.normal(size=shape) for name, shape in shapes.items()}
    a, b, shared = rng.normal(size=(7, 2)), rng.normal(size=(7, 3)), rng.normal(size=2)
    outputs, _ = network.forward(weights, "n", {"b": b, "a": a}, {"shared": shared})
    for row, output in enumerate(outputs):
        first = np.r_[a[row], b[row], shared, 1] @ np.vstack([weights["n in"], weights["n shared"]])
        first = first.clip(0)
        second = (np.r_[first, 1] @ weights["n middle"]).clip(0) + weights["n skip"] * first
        np.testing.assert_allclose(output, np.r_[second, 1] @ weights["n out"])


def test_the_manifest_describes_the_shipped_files():
    found = {
        p.stem: hashlib.sha256(p.read_bytes()).hexdigest() for p in files.SHIPPED.glob("*.npz")
    }
    assert found == {name: entry["sha256"] for name, entry in MANIFEST.items()}
    assert not any("dirty" in entry["commit"] for entry in MANIFEST.values())


@pytest.mark.parametrize("name", ["noise", "blend"])
def test_a_network_beats_the_plain_rule_and_its_inputs_have_not_drifted(name):
    scores = MANIFEST[name]["held out"]
    assert scores["learned"]["dB gained"] > scores["plain rule"]["dB gained"] + 0.05
    assert not drifted(name, recorded_inputs()), f"Run python -m training --first {name} --install"


def test_a_changed_preset_shows_as_drift(monkeypatch):
    rounds = [replace(each, strength=1.15 * each.strength) for each in auto.FAST.rounds]
    monkeypatch.setattr(auto, "FAST", replace(auto.FAST, rounds=tuple(rounds)))
    now = recorded_inputs()
    assert drifted("blend", now) and not drifted("noise", now)
