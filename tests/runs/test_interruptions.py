"""Random sequences of starting, killing and resuming real processes, and moving their input."""

import hashlib
import multiprocessing
import random
import re
import sys
import threading

import numpy as np
import pytest
import tifffile
import zarr

import napari_gmm_restore as gr
from napari_gmm_restore.cli.commands import application
from napari_gmm_restore.runs import resuming

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a fork server to be quick")

DATA = np.random.default_rng(0).poisson(60, (4, 20, 24)).astype(np.uint16)
SIGMAS = (8, 4)
# No run may fail for another reason, such as tripping over the files of another.
CAUSES = "by another run|has gone|does not exist|already exists|other settings"
OURS = ("cli.restoring_commands", "cli.figure_command", "runs.tile_by_tile", "tiling.graph")
SLOW_TO_IMPORT = ["pytest", "distributed", "filelock", "scipy.ndimage", "tifffile", "zarr"]
SLOW_TO_IMPORT += [f"napari_gmm_restore.{name}" for name in OURS]
CHANGING_THE_DISK = {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir", "os.utime"}


def run_in_steps(pipe, folder, arguments, tiled):
    """Run the command, and pause after as many changes to the disk as the test allows."""
    allowed, turn = [pipe.recv()], threading.Lock()

    def pause(event, details):
        if event in CHANGING_THE_DISK and "__pycache__" not in str(details[0]):
            with turn:
                allowed[0] -= 1
                if allowed[0] < 0:
                    pipe.send("paused")
                    allowed[0] = pipe.recv()

    resuming.IN_MEMORY_VALUES *= not tiled
    with (folder / "messages").open("a") as sys.stderr:
        sys.addaudithook(pause)
        pipe.send(application()(arguments, standalone_mode=False) or 0)


class Run:
    def __init__(self, folder, output, sigma, overwrite, tiled):
        processes = multiprocessing.get_context("forkserver")
        processes.set_forkserver_preload(SLOW_TO_IMPORT)
        arguments = ["run", folder / "in.zarr", "-o", output, "--variance", "--sigma", sigma]
        arguments += ["--quality", "fast", "--workers", 2, *["--overwrite"] * overwrite]
        self.sigma, self.state, (self.pipe, theirs) = sigma, "paused", processes.Pipe()
        given = (theirs, folder, list(map(str, arguments)), tiled)
        self.process = processes.Process(target=run_in_steps, args=given, daemon=True)
        self.process.start()
        theirs.close()

    def advance(self, steps):
        self.pipe.send(steps)
        assert self.pipe.poll(300)
        self.state = self.pipe.recv()
        if self.state != "paused":
            self.kill()
        return self.state

    def kill(self):
        self.process.kill()
        self.process.join()
        self.pipe.close()


def stored(folder):
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder): hashlib.sha256(path.read_bytes()).digest() for path in files}


@pytest.fixture(scope="module")
def unbroken():
    return {s: gr.restore(DATA, quality="fast", noise=s, axes="TYX", workers=1) for s in SIGMAS}


@pytest.mark.parametrize("seed", [*range(9), 10, 21])  # in the last two, runs cross
def test_the_input_stays_and_an_output_is_absent_or_whole(tmp_path, unbroken, seed):
    chance = random.Random(seed)
    suffix, tiled = [(".zarr", True), (".tif", True), (".tif", False)][seed % 3]
    source, away, out = tmp_path / "in.zarr", tmp_path / "away", tmp_path / "out"
    outputs = {"image": out / f"a{suffix}", "variance": out / f"a_variance{suffix}"}
    zarr.create_array(source, data=DATA, chunks=(1, 20, 24), dimension_names=list("tyx"))
    before, paused, story = stored(source), [], []

    def made_with():
        """Return the settings with which all outputs that exist agree."""
        present = {layer: path for layer, path in outputs.items() if path.exists()}
        assert "image" not in present or "variance" in present, story
        read = tifffile.imread if suffix == ".tif" else lambda path: zarr.open(path / "0")[:]
        return [
            sigma
            for sigma, result in unbroken.items()
            if all(np.allclose(read(p), getattr(result, n), atol=1e-3) for n, p in present.items())
        ]

    def start(sigma, overwrite):
        return Run(tmp_path, outputs["image"], sigma, overwrite, tiled)

    def advance(run, steps):
        if run.advance(steps) == "paused":
            paused.append(run)
        elif run.state == 0:
            assert outputs["image"].exists() and made_with() == [run.sigma], story

    try:
        for _ in range(12):
            actions = ["start", "resume"] + ["go on", "go on", "kill"] * len(paused)
            action = chance.choice(actions + ["move"] * (2 if away.exists() else len(paused)))
            steps = chance.randrange(chance.choice([6, 40, 120] if tiled else [6, 16]))
            story.append((action, steps))
            if action == "start":
                advance(start(chance.choice(SIGMAS), overwrite=True), steps)
            elif action == "resume":
                advance(start(SIGMAS[0], overwrite=False), steps)
            elif action == "go on":
                advance(paused.pop(chance.randrange(len(paused))), steps)
            elif action == "kill":
                paused.pop(chance.randrange(len(paused))).kill()
            else:
                away.rename(source) if away.exists() else source.rename(away)
            assert stored(away if away.exists() else source) == before, story
            assert made_with(), story
    finally:
        for run in paused:
            run.kill()
    if away.exists():
        away.rename(source)
    assert start(SIGMAS[0], overwrite=True).advance(10**6) == 0, story
    assert made_with() == [SIGMAS[0]] and set(out.iterdir()) == set(outputs.values()), story
    errors = re.findall("Error: .*", (tmp_path / "messages").read_text())
    assert [error for error in errors if not re.search(CAUSES, error)] == [], story
