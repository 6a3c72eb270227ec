"""Viewers and panels. Most tests need no canvas, and use the much cheaper ViewerModel."""

import threading
import time

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager, PluginManifest
from qtpy.QtWidgets import QFileDialog

from napari_gmm_restore.plugin import PLUGIN_NAME
from napari_gmm_restore.plugin.widgets.restore import RestoreWidget
from napari_gmm_restore.runs import regions

PATIENCE = 300_000  # milliseconds; the first run may have to compile


def job_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("gmm-restore")]


@pytest.fixture
def clean():
    rows, columns = np.indices((48, 56))
    return 100 + 40 * np.sin(rows / 6) * np.cos(columns / 7)


@pytest.fixture
def noisy(clean):
    return (clean + np.random.default_rng(0).normal(0, 8, clean.shape)).astype(np.float32)


@pytest.fixture
def viewer():
    return ViewerModel()


@pytest.fixture
def wait(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)


@pytest.fixture
def wait_for_threads(wait):
    return lambda: wait(lambda: not job_threads())


@pytest.fixture
def make_panel(qtbot, viewer, wait_for_threads):
    """Build a widget on the windowless viewer, and check afterwards that it leaves no thread."""
    panels = []

    def make(kind):
        panels.append(kind(viewer))
        qtbot.addWidget(panels[-1].native)
        return panels[-1]

    yield make
    for one in panels:
        one.stop()
    wait_for_threads()


@pytest.fixture
def panel(make_panel):
    widget = make_panel(RestoreWidget)
    widget.quality.value = "fast"
    yield widget
    widget.preview.value = False


@pytest.fixture
def press(wait):
    """Click a button of a panel (Run by default), wait for its job, and return the message."""

    def press(panel, button=None):
        (panel.run if button is None else button).native.click()
        wait(lambda: panel.run.enabled)
        return panel.message.text()

    return press


@pytest.fixture
def choose(monkeypatch):
    """Answer every file dialog from now on with these paths."""

    def choose(*paths):
        names = list(map(str, paths))
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (names, ""))
        for dialog in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (names[0], ""))

    return choose


@pytest.fixture
def plugins():
    """Register napari's own plugin and ours, which napari's fixtures take away."""
    manager = PluginManager.instance()
    for name in ("napari", PLUGIN_NAME):
        if name not in manager:
            manager.register(PluginManifest.from_distribution(name))


@pytest.fixture
def gate(monkeypatch):
    """Hold each restoration part-way, still reporting progress, until the test opens the gate."""

    class Gate:
        reached, opened = threading.Event(), threading.Event()

    real = regions.restore

    def held(*arguments, progress, **options):
        def report(fraction):
            progress(fraction)
            while fraction > 0 and not Gate.opened.is_set():
                Gate.reached.set()
                time.sleep(0.005)
                progress(fraction)

        return real(*arguments, progress=report, **options)

    monkeypatch.setattr(regions, "restore", held)
    yield Gate
    Gate.opened.set()
