"""Make the manual's pictures from the sample, in a real window.

Run ``python docs/make_screenshots.py``; without a display, put ``xvfb-run -a -s "-screen 0
1600x1200x24"`` in front.
"""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QWidget

from napari_gmm_restore.plugin import PLUGIN_NAME
from napari_gmm_restore.plugin.launch import build_viewer

FOLDER = Path(__file__).parent / "images"


def settle(done: Callable[[], bool] = lambda: True) -> None:
    """Run the event loop until ``done``, and until the window has been laid out and drawn."""
    loop = QEventLoop()
    finished = False
    while not finished:
        finished = done()
        QTimer.singleShot(300, loop.quit)
        loop.exec()


def save(widget: QWidget, name: str) -> None:
    settle()
    widget.grab().save(str(FOLDER / f"{name}.png"))


def main() -> None:
    viewer = build_viewer([])
    [panel] = viewer.window.dock_widgets.values()
    window, layers = panel.native.window(), viewer.layers
    viewer.window.resize(1280, 820)
    settle()
    viewer.reset_view()
    save(window, "sample")

    for _ in range(2):  # the time shown should not include compiling
        panel.run.native.click()
        settle(lambda: panel.run.enabled)
    layers["cells mask"].visible = False
    layers.selection.active = layers["cells restored"]
    save(window, "restored")

    for role in ("variance", "clusters"):
        layers[f"cells {role}"].visible = True
        viewer.export_figure(str(FOLDER / f"{role}.png"), flash=False)
        layers[f"cells {role}"].visible = False

    _, estimator = viewer.window.add_plugin_dock_widget(PLUGIN_NAME, "Estimate noise", tabify=True)
    estimator.native.parent().raise_()
    estimator.run.native.click()
    settle(lambda: estimator.run.enabled)
    save(estimator.form, "estimate-noise")

    panel.native.parent().raise_()
    panel.report("")
    panel.method_form.method.value = "linc"
    for section in panel.sections.values():
        section.heading.setChecked(True)
    save(panel.form, "sections")
    viewer.close()


if __name__ == "__main__":
    main()
