"""The Denoise panel's dealings with files: Open, a folder of images, and recipes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from magicgui.widgets import LineEdit
from napari.layers import Image, Layer
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QApplication, QFileDialog
from superqt.utils import qdebounced

from ...api.recipe import Recipe
from ...formats.interface import SUFFIXES
from ...formats.reading import is_image
from ...formats.records import content_of, recipe_in
from ...runs.folder import FolderReport, restore_folder
from ...runs.store import restored_file
from ...support.progress import Progress, stage
from .. import PLUGIN_NAME
from ..layers.describing import describe, is_input, stored_file
from ..layers.grids import show_middle
from ..layers.masks import is_mask_of
from ..layers.opening import Opened, add_opened, composite_axis, read_images, read_with_set
from ..layers.state import layers_for, state_of
from ..script_text import as_python
from .controls import Form, ask_to_open, ask_to_save, button, text_field
from .jobs import announce

if TYPE_CHECKING:
    from .restore import RestoreWidget

# A dialog for files cannot choose a folder, so an OME-Zarr image is chosen by a file inside it.
_ZARR_FILES = ("zarr.json", ".zattrs", ".zgroup")
_PATTERNS = " ".join([*(f"*{suffix}" for suffix in SUFFIXES), *_ZARR_FILES])
_RECIPES = "Recipes (*.json);;All files (*)"


class Opener:
    """Opens files in the background, and offers the same for those that were dropped."""

    def __init__(self, panel: RestoreWidget) -> None:
        self._panel, self._viewer = panel, panel.viewer
        self.button = button(
            "Open...",
            "Open microscope files with their axes, pixel size and channel names.",
            panel.guarded(partial(self.open, self.choose)),
        )
        self._follow_soon = qdebounced(self._follow_image, 0, parent=panel.native)
        panel.image.changed.connect(self._forget_last_run)
        self._follow_soon()

    def open(
        self,
        then: Callable[[list[Image]], None],
        paths: Sequence[Path] = (),
        *,
        whole: bool = False,
        replaced: Sequence[Layer] = (),
    ) -> None:
        """Add the layers of files, which are asked for unless given, and hand the last to ``then``.

        With ``whole``, each image is one layer, whatever channels and fellow files it has.
        """
        panel = self._panel
        panel.check_idle()
        if not paths:
            filters = f"Images ({_PATTERNS});;All files (*)"
            names, _ = QFileDialog.getOpenFileNames(panel.native, "Open images", "", filters)
            paths = [Path(name) for name in names]
            paths = [p.parent if p.name in _ZARR_FILES and is_image(p.parent) else p for p in paths]

        def add(outcome: tuple[list[Opened], list[str]]) -> None:
            read, failures = outcome
            if not read:
                raise ValueError("\n".join(failures))
            named = zip(read[0].file.letters, read[0].file.units, strict=True)
            units = [unit or "pixel" for letter, unit in named if letter not in "CS"]
            for layer in replaced:  # or napari would warn of mixed units while both are there
                layer.units = (["pixel"] * layer.ndim + units)[-layer.ndim :]
            for one in read:
                axis = None if whole else composite_axis(one.file)
                layers = add_opened(self._viewer, one, channel_axis=axis)
            # Last, since napari can crash at the next drawing if they leave an empty canvas.
            for layer in filter(self._viewer.layers.__contains__, replaced):
                self._viewer.layers.remove(layer)
            panel.report(f"Opened {len(read)} images." if read[1:] else "")
            then(layers)
            panel.report(panel.message.text(), [*failures, panel.warning.text()])

        if paths:
            panel.start("Opening...", partial(_read_all, paths, whole), add, [], compiles=False)

    def choose(self, layers: list[Image]) -> None:
        """Turn to a newly opened image, and to the settings of a saved result."""
        panel, picture, own = self._panel, layers[0], state_of(layers[0]).own
        if not is_input(picture):
            raise ValueError(
                f"'{picture.name}' is a part of a result, whose image is not beside it."
            )
        self._viewer.layers.selection.active = picture  # which chooses the input of a result
        self._leave_samples(picture)
        run = state_of(picture).run
        if own and run and not run.facts.get("zoom"):
            panel.set_recipe(replace(recipe_in(run.facts), axes=own.axes))
            panel.report("Opened a saved result, with its settings.", run.summary.cautions)

    def _leave_samples(self, image: Image, *, only_if_shown: bool = False) -> None:
        """Show a newly opened image in place of our samples, and of what was made of them."""
        layers = self._viewer.layers
        samples = [one for one in layers if PLUGIN_NAME in (one.source.sample or ())]
        made = [one for sample in samples for one in layers_for(self._viewer, sample)]
        masks = [one for sample in samples for one in layers if is_mask_of(one, sample)]
        shown = [one for one in samples + made + masks if one.visible]
        for layer in shown:
            layer.visible = False
        if shown or not only_if_shown:
            show_middle(self._viewer, image)

    def _forget_last_run(self) -> None:
        if self._panel.run.enabled:
            self._panel.report("")
            self._follow_soon()  # napari has yet to set its sliders

    def _follow_image(self) -> None:
        """Offer to open a dropped file as Open does, unless work has begun on its layer."""
        panel, image = self._panel, self._panel.image.value
        if image is None or not image.source.path or layers_for(self._viewer, image):
            return
        self._leave_samples(image, only_if_shown=True)
        file = describe(image)
        is_result, is_free = content_of(file.record), panel.run.enabled and not panel.message.text()
        if is_free and len(file.files) == 1 and (is_result or composite_axis(file) is not None):
            what = "is a saved result" if is_result else f"has {file.length('C')} channels"
            panel.report(f"'{image.name}' {what}.")
            words = "Open it with its input and variance" if is_result else "Open them in colour"
            # With it go the other dropped files of a result.
            paths = {one: stored_file(one).path for one in self._viewer.layers if one.source.path}
            dropped = [
                one for one, path in paths.items() if path and restored_file(path) in file.files
            ]
            panel.offer(words, partial(self.open, self.choose, file.files, replaced=dropped))


def _read_all(
    paths: Sequence[Path], whole: bool, progress: Progress
) -> tuple[list[Opened], list[str]]:
    read: list[Opened] = []
    failures = []
    paths = list(dict.fromkeys(paths if whole else map(restored_file, paths)))
    for done, path in enumerate(paths):
        announce(path.name)
        part = stage(progress, done / len(paths), (done + 1) / len(paths))
        try:
            read += read_images(path, part) if whole else read_with_set(path, part)
        except (ValueError, OSError) as error:
            failures.append(str(error))
    return read, failures


class FolderForm(Form):
    """Where to read and write, an optional mask file, and a button."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel = panel
        self.source = LineEdit(tooltip="The folder of images. Its subfolders are left out.")
        self.target = text_field(
            "'restored', inside it", "The folder for the results. No image in it is replaced."
        )
        self.mask_file = text_field(
            "none",
            "A mask image or ImageJ selection for every image, as for dust on the sensor.\n"
            "Paint in the viewer is not used.",
        )
        self.run = button(
            "Run on folder",
            "Restore each image with the settings above, and save its three layers.\n"
            "A cancelled job goes on where it stopped.",
            panel.when_ready(self._run),
        )
        fields = {"From": self.source, "To": self.target, "Mask file": self.mask_file}
        for title, field in fields.items():
            self.add(title, field, button("...", "Browse.", partial(self._browse, field)))
        self.add("", self.run)

    def _browse(self, field: LineEdit) -> None:
        if field is self.mask_file:
            choice = str(ask_to_open(self, "Choose a mask", "All files (*)") or "")
        else:
            choice = QFileDialog.getExistingDirectory(self, "Choose a folder", self.source.value)
        if choice:
            field.value = choice

    def _run(self) -> None:
        panel = self._panel
        panel.check_idle()
        source, given, mask = (
            Path(field.value.strip()).expanduser().absolute() if field.value.strip() else None
            for field in (self.source, self.target, self.mask_file)
        )
        if source is None or not source.is_dir():
            raise ValueError("Choose the folder that holds the images, under 'From'.")
        request, target = panel.request(), given or source / "restored"
        # Typed axes hold for the files that they fit, as those of a recipe do.
        recipe = replace(request.recipe, axes=request.axes or request.recipe.axes)
        request = replace(request, recipe=recipe, axes=None)

        def work(progress: Progress) -> FolderReport:
            return restore_folder(
                request, source, target, mask=mask, progress=progress, announce=announce
            )

        def done(report: FolderReport) -> None:
            where = (
                f"\nThe results are in {target}" if report.restored + report.already_done else ""
            )
            note = "The viewer's mask was not used. For one on all images, give a 'Mask file'."
            panel.report(f"{report}{where}", [note] if panel.mask.value and not mask else [])
            if page := report.page:
                panel.offer(
                    "Open the report",
                    partial(QDesktopServices.openUrl, QUrl.fromLocalFile(str(page))),
                )
            if report.failed:
                panel.message.say(panel.message.text(), "warning")

        panel.start(f"Restoring {source}...", work, done, [])


class RecipeForm(Form):
    """Three buttons: to save the settings, to load them, and to copy them as a script."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel = panel
        self.save = button(
            "Save...",
            "Save these settings, for here or the command line.",
            panel.when_ready(self._save),
        )
        self.load = button("Load...", "Load saved settings.", panel.guarded(self._load))
        self.copy = button(
            "Copy as Python", "Copy a script that does what Run does.", panel.when_ready(self._copy)
        )
        self.add("", self.save, self.load, self.copy)

    def _save(self) -> None:
        panel = self._panel
        recipe = panel.request().portable(panel.source().image if panel.image.value else None)
        if path := ask_to_save(self, "Save the recipe", "recipe.json", _RECIPES):
            recipe.save(path, overwrite=True)
            panel.report(f"Saved the recipe as {path}")

    def _load(self) -> None:
        if path := ask_to_open(self, "Load a recipe", _RECIPES):
            self._panel.set_recipe(Recipe.load(path))
            self._panel.report(f"Loaded the recipe {path}")

    def _copy(self) -> None:
        panel = self._panel
        source, channels = panel.source(), panel.chosen_channels()
        request, image = panel.request().within(source.image, source.region(channels))
        recipe = source.layer_recipe(request.recipe_for(image))
        script, notes = as_python(channels, panel.mask.value, recipe, panel.arguments())
        if clipboard := QApplication.clipboard():
            clipboard.setText(script)
            panel.report("Copied. Paste it into napari's console or a script.", notes)
