"""Make the manual's pictures by following each task page on our samples, in a real window.

Run ``python docs/make_screenshots.py [FOLDER [THEME]]``; without a display, put ``xvfb-run -a -s
"-screen 0 1600x1200x24"`` in front.
"""

import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
from matplotlib.font_manager import findfont
from napari.layers import Image, Labels
from napari.qt import QtViewer
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from qtpy.QtCore import QEventLoop, QMimeData, QPoint, QPointF, QRect, Qt, QTimer, QUrl
from qtpy.QtGui import QDropEvent, QPainter, QPixmap
from qtpy.QtWidgets import QFileDialog, QWidget
from skimage.measure import label
from skimage.morphology import disk, opening
from skimage.segmentation import mark_boundaries

from napari_gmm_restore.api.recipe import Recipe
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.plugin import PLUGIN_NAME, sample
from napari_gmm_restore.plugin.launch import build_viewer
from napari_gmm_restore.plugin.layers.saving import write_layer

SCREEN = (1366, 768)
# The part of the sample that the manual's first page shows, and its enlargement.
CROP, ENLARGED = np.s_[20:300, 24:304], 2


def settle(done: Callable[[], bool] = lambda: True) -> None:
    """Run the event loop until ``done``, and until the window has been laid out and drawn."""
    loop = QEventLoop()
    finished = False
    while not finished:
        finished = done()
        QTimer.singleShot(300, loop.quit)
        loop.exec()


def grab(widget: QWidget, part: QRect | None = None) -> QPixmap:
    settle()
    return widget.grab() if part is None else widget.grab(part)


def side_by_side(pictures: list[QPixmap]) -> QPixmap:
    width = sum(picture.width() + 16 for picture in pictures) + 16
    sheet = QPixmap(width, max(picture.height() for picture in pictures) + 16)
    sheet.fill(pictures[0].toImage().pixelColor(pictures[0].width() - 1, 5))
    painter, left = QPainter(sheet), 16
    for picture in pictures:
        painter.drawPixmap(left, 8, picture)
        left += picture.width() + 16
    painter.end()
    return sheet


def in_grey(layer: Image, like: Image) -> np.ndarray:
    low, high = like.contrast_limits
    return np.dstack([np.clip((layer.data - float(low)) / (high - low), 0, 1)] * 3)


def titled(parts: dict[str, np.ndarray]) -> Picture.Image:
    """Put RGB pictures side by side, each with its title."""
    pixels = np.hstack(
        [np.pad(part, [(0, 0), (0, 6), (0, 0)], constant_values=1) for part in parts.values()]
    )
    picture = Picture.fromarray(np.rint(255 * pixels[:, :-6]).astype(np.uint8))
    font = ImageFont.truetype(findfont("DejaVu Sans"), picture.height // 18)
    for number, text in enumerate(parts):
        place = (12 + number * pixels.shape[1] // len(parts), picture.height - 12)
        ImageDraw.Draw(picture).text(
            place, text, "white", font, "ld", stroke_width=3, stroke_fill=0
        )
    return picture


def before_and_after(noisy: Image, restored: Image) -> Picture.Image:
    halves = (in_grey(each, noisy)[CROP] for each in (noisy, restored))
    enlarged = (half.repeat(ENLARGED, 0).repeat(ENLARGED, 1) for half in halves)
    return titled(dict(zip(("Before", "After"), enlarged, strict=True))).convert("L")


def from_noise_to_count(
    noisy: Image, restored: Image, objects: Labels, count: str
) -> Picture.Image:
    before, after = (in_grey(each, noisy) for each in (noisy, restored))
    outlined = mark_boundaries(after, objects.data, (1, 0.8, 0), mode="inner")
    return titled({"Recorded": before, "Restored": after, count: outlined})


class Reader:
    """Does in a window what the manual says, and keeps the pictures."""

    def __init__(self, pictures: Path, files: Path, theme: str) -> None:
        self.pictures, self.files, self.viewer = pictures, files, build_viewer([])
        self.viewer.theme = theme
        [self.panel] = self.viewer.window.dock_widgets.values()
        self.window, self.layers = self.panel.native.window(), self.viewer.layers
        self.viewer.window.resize(*SCREEN)
        settle()
        self.viewer.reset_view()

    def keep(self, name: str, *, layer_list: bool = False) -> None:
        corner = (
            QPoint() if layer_list else self.window.centralWidget().mapTo(self.window, QPoint())
        )
        part = QRect(corner, self.window.rect().bottomRight())
        grab(self.window, part).save(str(self.pictures / f"{name}.png"))

    def press(self, button, answer: str = "") -> None:
        """Click a button, give its dialog the name of a file, and wait for its job."""
        path = str(self.files / answer)
        with (
            patch.object(QFileDialog, "getSaveFileName", lambda *_: (path, "")),
            patch.object(QFileDialog, "getOpenFileNames", lambda *_: ([path], "")),
        ):
            button.native.click()
        settle(lambda: self.panel.run.enabled)

    def drop(self, name: str) -> None:
        mime, canvas = QMimeData(), self.window.findChild(QtViewer)
        mime.setUrls([QUrl.fromLocalFile(str(self.files / name))])
        how = Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton
        canvas.dropEvent(QDropEvent(QPointF(), *how, Qt.KeyboardModifier.NoModifier))
        settle()

    def start(self, make_sample, name: str, section: str = "") -> None:
        """Begin a page with a clean window, and a sample dropped on it as a file."""
        self.layers.clear()
        self.panel.set_recipe(Recipe())
        for title, each in self.panel.sections.items():
            each.toggleButton().setChecked(title == section)
        if not (self.files / name).exists():
            write_layer(str(self.files / name), *make_sample()[0][:2])
        self.drop(name)
        self.layers[0].contrast_limits = make_sample()[0][1]["contrast_limits"]

    def scroll_to(self, widget: QWidget) -> None:
        settle()
        top = widget.mapTo(self.panel.scroll.widget(), QPoint()).y()
        self.panel.scroll.verticalScrollBar().setValue(top)

    def tutorial(self) -> None:
        panel, layers = self.panel, self.layers
        self.keep("sample", layer_list=True)
        for _ in range(2):  # the time shown should not include compiling
            self.press(panel.run)
        layers["cells mask"].visible = False
        layers.selection.active = layers["cells restored"]
        self.viewer.cursor.position = layers["cells"].data_to_world((226, 196))
        self.keep("restored", layer_list=True)
        both = before_and_after(layers["cells"], layers["cells restored"])
        both.save(self.pictures / "before-after.png")
        for view in ("variance", "clusters"):
            self.press(panel.results_form.views[view])
            self.keep(view)
        self.press(panel.results_form.views["after"])
        _, estimator = self.viewer.window.add_plugin_dock_widget(PLUGIN_NAME, "Estimate noise")
        estimator.run.native.click()
        settle(lambda: estimator.run.enabled)
        grab(estimator.form).save(str(self.pictures / "estimate-noise.png"))
        self.viewer.window.remove_dock_widget(estimator.native.parent())

    def holes(self) -> None:
        self.start(sample.scratched_cells, "cells.tif")
        self.press(self.panel.new_mask)
        self.panel.mask.value.data = sample.scratched_cells()[1][0]
        self.press(self.panel.run)
        self.press(self.panel.results_form.both)
        self.keep("holes")

    def time_lapse(self) -> None:
        self.start(sample.firing_cells, "firing.tif")
        self.panel.axes_form.share_frames.value = True
        self.press(self.panel.run)
        self.press(self.panel.results_form.both)
        self.keep("time-lapse")

    def deconvolve(self) -> None:
        self.start(sample.blurred_cells, "blurred.tif", "Deconvolve")
        self.panel.blur_form.kind.value = "widefield"
        self.press(self.panel.run)
        self.press(self.panel.results_form.both)
        self.scroll_to(self.panel.run.native)
        self.keep("deconvolve")

    def measure(self) -> None:
        self.start(sample.scratched_cells, "cells.tif", "Measure objects")
        self.press(self.panel.new_mask)
        self.panel.mask.value.data = sample.scratched_cells()[1][0]
        self.press(self.panel.run)
        form, regions = self.panel.objects_form, label(self.layers[1].data > 225)
        self.press(form.new_objects)
        nuclei = np.bincount(regions.ravel())[regions] > 500
        form.objects.value.data = label(nuclei & (regions > 0))
        form.background.value = "ring"
        self.press(form.measure)
        self.viewer.reset_view()
        self.keep("measure", layer_list=True)
        self.press(form.save, "cells_objects.csv")
        self.viewer.window.remove_dock_widget(form.measurements)

    def count(self) -> None:
        self.start(sample.dim_nuclei, "nuclei.tif", "Measure objects")
        form = self.panel.objects_form
        form.background.value = "none"
        self.press(self.panel.run)
        self.press(form.search)
        self.viewer.reset_view()
        self.keep("count", layer_list=True)
        layers = self.layers["nuclei"], self.layers["nuclei restored"], form.objects.value
        said = self.panel.message.text().removeprefix("Found ").removesuffix(".")
        from_noise_to_count(*layers, said).save(self.pictures / "noise-to-count.png")
        self.press(form.save, "nuclei_objects.csv")
        self.viewer.window.remove_dock_widget(form.measurements)

    def traces(self) -> None:
        self.start(sample.firing_cells, "firing.tif", "Measure objects")
        form = self.panel.objects_form
        form.combine_frames.value = True
        form.background.value = "ring"
        self.press(form.search)
        self.viewer.reset_view()
        self.scroll_to(self.panel.sections["Measure objects"])
        self.keep("traces", layer_list=True)
        self.viewer.window.remove_dock_widget(form.measurements)

    def channels(self) -> None:
        cells = sample._photons()
        body = opening(cells, disk(4))  # without fibres and vesicles
        photons = 0.5 + np.stack([2 * (cells - body), body * (body > 20), body.clip(0, 9)])
        stains = (100 + 10 * np.random.default_rng(0).poisson(photons)).astype(np.uint16)
        sizes = {"scale": (1, 0.2, 0.2), "units": (None, "micrometer", "micrometer")}
        file = ImageFile(stains, "CYX", channel_names=("Tubulin", "DAPI", "Cytosol"), **sizes)
        write_image(self.files / "three-stains-of-cells.ome.tif", file)
        self.start(sample.scratched_cells, "cells.tif")
        self.layers.clear()
        self.drop("three-stains-of-cells.ome.tif")
        self.press(self.panel.remedy)
        self.press(self.panel.run)
        self.keep("channels", layer_list=True)

    def figure(self) -> None:
        self.start(sample.scratched_cells, "cells.tif")
        self.press(self.panel.new_mask)
        self.panel.mask.value.data = sample.scratched_cells()[1][0]
        self.press(self.panel.run)
        self.panel.results_form.error_bar.value = True
        self.press(self.panel.results_form.figure, "../figure.png")
        with Picture.open("figure.png") as picture:
            picture.convert("RGB").reduce(3).save(self.pictures / "figure.png")

    def folder(self) -> None:
        self.start(sample.scratched_cells, "cells.tif", "Folder")
        self.panel.folder_form.source.value = self.files.name
        self.keep("folder")
        self.press(self.panel.folder_form.run)

    def sections(self) -> None:
        self.start(sample.blurred_cells, "blurred.tif")
        form, sections = self.panel.blur_form, list(self.panel.sections.values())
        form.kind.value = "widefield"
        for section in sections:
            section.toggleButton().setChecked(True)
        settle(lambda: form.picture.isVisibleTo(form))
        columns = [
            sections[0].parentWidget().grab(first.geometry().united(last.geometry()))
            for first, last in (sections[:2], sections[2:4], (sections[4], sections[-1]))
        ]
        side_by_side(columns).save(str(self.pictures / "sections.png"))


def main(folder: str | Path = Path(__file__).parent / "images", theme: str = "dark") -> None:
    pictures = Path(folder).absolute()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("images").mkdir()
        reader = Reader(pictures, Path("images").absolute(), theme)
        for page in (
            "tutorial",
            "sections",
            "channels",
            "holes",
            "time_lapse",
            "deconvolve",
            "measure",
            "count",
            "traces",
            "figure",
            "folder",
        ):
            getattr(reader, page)()
        reader.viewer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
