"""The Denoise widget, which scripts also know as Restore."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image, Labels, Shapes

from ...formats.records import content_of, recipe_in, verdict_in
from ...measurement.noise.model import NoiseModel
from ..behind import stored_record
from ..channels import channel_layers
from ..files import files_behind
from ..object_tables import plan_measuring
from ..outputs import Delivery
from ..saved_results import restored_file
from ..script_text import as_python
from ..scripting import plan_restoration
from ..tags import FADED_OPACITY, REOPENED, TAG, is_input
from .background import BackgroundTool
from .choices import chosen
from .controls import Form, Section, button, delayed
from .folder_form import FolderForm
from .jobs import in_turn
from .objects_form import ObjectsForm
from .opener import open_images, shown_samples, turn_to
from .preview import PreviewRequest, PreviewSwitch
from .recipe_form import RecipeForm
from .recipe_panel import RecipePanel
from .results_form import ResultsForm


class RestoreWidget(RecipePanel):
    """Denoise or deconvolve an image layer, and fill its painted pixels."""

    run_tooltip = "Restore the image, and add or update the result layers."
    help_page = "tutorial.md"

    def use_noise(self, model: NoiseModel) -> None:
        """Use a measured noise model, and open the section that shows it."""
        self.noise_form.set(model)
        self.sections["Noise"].heading.setChecked(True)

    def _build(self) -> None:
        self._make_controls()
        self._make_forms()
        self._lay_out()
        self._connect()

    def _make_forms(self) -> None:
        image = self.image
        self.open = button(
            "Open...",
            "Open microscope files with their axes, pixel size and channel names.",
            self.guarded(partial(open_images, self, self._choose_opened)),
        )
        objects = self._layer_choice(Labels, "A Labels layer with a number for each object.")
        self.objects_form = ObjectsForm(self, objects, self._plan_measuring, self._choose_opened)
        self.background = BackgroundTool(self, self.use_noise)
        self.folder_form = FolderForm(self, self.mask, self._folder_settings)
        self.results_form = ResultsForm(self, image, self._channels)
        self.preview = PreviewSwitch(self.viewer, self._preview_request, self.native)
        self.recipe_form = form = RecipeForm(
            self, self._recipe_to_save, self.set_recipe, self._script
        )
        self.save_recipe, self.load_recipe, self.copy_python = form.save, form.load, form.copy
        self.new_mask, self.save_results = self.mask_form.new, self.results_form.save

    def _lay_out(self) -> None:
        self.sections = {
            title: Section(title, tooltip, form)
            for title, tooltip, form in (
                ("Mask tools", "Fill only, load a mask, and find faulty pixels.", self.mask_form),
                (
                    "Noise",
                    "Choose about outliers and stripes, or give the noise yourself.",
                    self.noise_form,
                ),
                ("Deconvolve", "Also undo the microscope's blur.", self.blur_form),
                ("Measure objects", "Sizes and intensities with error bars.", self.objects_form),
                ("Folder", "Apply these settings to a folder of images.", self.folder_form),
                ("Method", "Choose a published method and its parameters.", self.method_form),
                ("Output", "The residual, the variance, and large results.", self.output_form),
                ("Recipe", "Save, load or copy these settings.", self.recipe_form),
            )
        }
        self.noise_form.add("", self.background.in_form)
        self.axes_form.of_stacks.add("Run on", self.extent)
        self.form.add("Image", self.image, self.open)
        self.form.add("", self.all_channels)
        self.form.add("", self.axes_form)
        self.form.add("Mask", self.mask, self.new_mask)
        self.form.add("Quality", self.quality, self.preview)
        self.form.add("Strength", self.strength)
        notes = self.background.by_caution.native, self.preview.status, self.preview.notes
        self._add_run_rows(*notes, self.results_form)
        sections = Form()
        for section in self.sections.values():
            sections.add("", section)
        self.form.add("", sections)
        self.axes_form.reread()

    def _connect(self) -> None:
        inputs = (self.image, self.mask, self.task, self.quality, self.strength)
        for control in (*inputs, self.mask_form.labels, self.output_form.seed):
            control.changed.connect(self.preview.refresh)
        for form in (self.axes_form, self.method_form, self.noise_form, self.blur_form):
            form.edited.connect(self.preview.refresh)
            form.edited.connect(self._mark_sections)
        self.task.changed.connect(self._mark_sections)
        self.image.changed.connect(self._forget_last_run)
        self.image.changed.connect(self._offer_channels)
        self._after_layer_change += [self.preview.follow_layers, self.results_form.refresh]
        self._after_layer_change += [self._offer_channels, self.background.refresh]
        self.image.changed.connect(self.background.refresh)
        self._on_docking.append(self.results_form.listen)
        self._on_close += [self._end_preview, self.blur_form.stop]
        self._dropped = delayed(self.native, 0, self._turn_to_dropped)
        self._offer_channels()
        self._offer_its_set()
        self.background.refresh()

    def _warn(self, notes: Sequence[str]) -> None:
        super()._warn(notes)
        self.background.refresh()

    def _mark_sections(self) -> None:
        """Let a closed section show what in it changes the result."""
        noise, blur = self.noise_form, self.blur_form.kind
        given = ["given"] * (noise.source.value != "estimate")
        switches = {"outliers": noise.outliers, "stripes": noise.stripes}
        given += [name for name, switch in switches.items() if switch.value is not None]
        self.sections["Mask tools"].mark("fill only" * self.task.value)
        self.sections["Noise"].mark(", ".join(given))
        self.sections["Deconvolve"].mark(blur.current_choice.lower() * (blur.value != "off"))
        self.sections["Method"].mark(self.method_form.method.value.replace("auto", ""))

    def _forget_last_run(self) -> None:
        if self.run.enabled:
            self.report("")
            self._offer_its_set()

    def _offer_its_set(self) -> None:
        """Point out a saved result that napari has opened as if it were a recording."""
        image = self.image.value
        if image is None or REOPENED in image.metadata or not content_of(stored_record(image)):
            return

        def replace_it(layers: list[Image]) -> None:
            for layer in [one for one in self.viewer.layers if isinstance(one, Image)]:
                own = content_of(stored_record(layer)) and not {REOPENED, TAG} & {*layer.metadata}
                if own and [*map(restored_file, files_behind(layer))] == paths:
                    self.viewer.layers.remove(layer)
            self._choose_opened(layers)

        paths = files_behind(image)
        self.report(f"'{image.name}' is a saved result.")
        if len(paths) == 1:
            action = partial(open_images, self, replace_it, paths)
            self.offer("Open it with its variance and clusters", action)

    def _end_preview(self) -> None:
        self.preview.value = False

    def _choose_opened(self, layers: list[Image]) -> None:
        image = layers[0]
        self.viewer.layers.selection.active = image
        self.report("")
        turn_to(self.viewer, image)
        if not is_input(image):
            raise ValueError(f"'{image.name}' is a part of a result, whose image is not beside it.")
        self.image.value, record = image, stored_record(image)
        if REOPENED in image.metadata and not record.get("zoom"):
            self.set_recipe(replace(recipe_in(record), axes=image.metadata["recipe"]["axes"]))
            self.report("Opened a saved result, with its settings.", verdict_in(record).cautions)

    def _on_layer_event(self, event: Any) -> None:
        super()._on_layer_event(event)
        if event.type == "inserted" and isinstance(event.value, Image) and event.value.source.path:
            self._dropped.start()  # napari has yet to set its sliders

    def _turn_to_dropped(self) -> None:
        image = self.image.value
        if image is not None and image.source.path and shown_samples(self.viewer):
            turn_to(self.viewer, image)

    def _offer_channels(self) -> None:
        image = self.image.value
        names = [] if image is None else [one.name for one in channel_layers(self.viewer, image)]
        self.all_channels.text = f"All {len(names)} channels, with one mask"
        self.all_channels.tooltip = "\n".join(["Run restores each of these layers:", *names])
        self.all_channels.visible = len(names) > 1

    def _preview_request(self) -> PreviewRequest:
        if self.blur_form.pending_beads() is not None:
            raise ValueError("The preview starts once the beads are found.")
        image = chosen(self.image)
        return image, self.mask.value, self.mask_form.values(), self._recipe_of(image)

    def _script(self) -> tuple[str, list[str]]:
        return as_python(self._calls(), self.mask.value)

    def _plan_measuring(self, objects: Labels, **options: Any) -> Any:
        images = [(layer, self._recipe_of(layer)) for layer in self._channels()]
        return plan_measuring(images, objects, self.mask.value, self.mask_form.values(), **options)

    def _run(self) -> None:
        mask, calls = self.mask.value, self._calls()
        layers = [layer for layer, *_ in calls]
        jobs = {
            layer.name: plan_restoration(self.viewer, layer, mask, recipe, **extras)
            for layer, recipe, extras in calls
        }
        self._end_preview()
        done = partial(self._done, layers, mask)
        self.start(f"Restoring '{self.image.value.name}'...", in_turn(jobs), done, layers)

    def _done(
        self, layers: list[Image], mask: Labels | Shapes | None, deliveries: list[Delivery]
    ) -> None:
        self.results_form.end_side_by_side()
        if mask is not None:
            mask.opacity = min(mask.opacity, FADED_OPACITY)
        self._show(layers, deliveries)
