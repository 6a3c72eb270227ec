"""The command that rebuilds the learned files, at a tiny size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("optax")

ROOT = Path(__file__).parents[2]
# Optimising would take longer than these few updates.
QUICKLY = os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0"}


def python(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=QUICKLY,
        capture_output=True,
        text=True,
    )
    assert not done.returncode, done.stderr
    return done.stdout


def test_every_file_is_rebuilt_and_scored_and_a_second_call_resumes(tmp_path):
    said = python("-m", "training", "--tiny", "--folder", tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    for name in ("prior", "noise", "blend"):
        assert f"Building {name}.npz" in said and f"{name}, shipped: " in said
        assert np.isfinite(manifest[name]["held out"]["learned"]["dB gained"])
    before = dict(np.load(tmp_path / "blend.npz"))
    (tmp_path / "blend.npz").unlink()
    said = python("-m", "training", "--tiny", "--folder", tmp_path)
    assert said.count("Building") == 1 and "loss" not in said
    np.testing.assert_equal(dict(np.load(tmp_path / "blend.npz")), before)


def test_an_interrupted_loop_ends_at_the_same_weights(tmp_path):
    script = """
import sys, pathlib, numpy as np
from training.loop import Schedule, train
calls = []
def batches(rng):
    calls.append(1)
    if len(calls) == 7:
        raise KeyboardInterrupt
    return rng.normal(3, 1, (200, 8))
def run(name):
    loss, start = lambda w, batch: ((batch - w["mean"]) ** 2).mean(), {"mean": np.float32(0)}
    return train(start, loss, batches, Schedule(4, 0.05, 0), 0, pathlib.Path(sys.argv[1], name))
whole = run("whole")
try:
    run("broken")
except KeyboardInterrupt:
    print(whole["mean"], run("broken")["mean"], len(calls))
"""
    whole, resumed, calls = map(float, python("-c", script, tmp_path).split()[-3:])
    assert whole == resumed == pytest.approx(3, abs=0.1) and calls == 9
