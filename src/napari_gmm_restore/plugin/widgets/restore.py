"""The Denoise widget, which scripts also know as Restore."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from napari.layers import Image, Labels, Shapes

from ...measurement.noise.model import NoiseModel
from ..channels import channel_layers
from ..object_tables import plan_measuring
from ..outputs import Delivery
from ..script_text import as_python
from ..scripting import plan_restoration
from .background import BackgroundTool
from .choices import chosen
from .controls import Form, Section, button
from .folder_form import FolderForm
from .jobs import in_turn
from .objects_form import ObjectsForm
from .opener import open_images
from .preview import PreviewRequest, PreviewSwitch
from .recipe_form import RecipeForm
from .recipe_panel import RecipePanel
from .results_form import ResultsForm

_FADED_OPACITY = 0.2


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
        self.objects_form = ObjectsForm(self, image, objects, self._plan_measuring)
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
                ("Noise", "Remove stripes, or give the noise yourself.", self.noise_form),
                ("Deconvolve", "Also undo the microscope's blur.", self.blur_form),
                ("Measure objects", "Mean intensities with error bars.", self.objects_form),
                ("Folder", "Apply these settings to a folder of images.", self.folder_form),
                ("Method", "Choose a published method and its parameters.", self.method_form),
                ("Output", "The residual, the variance, and large results.", self.output_form),
                ("Recipe", "Save, load or copy these settings.", self.recipe_form),
            )
        }
        self.noise_form.add("", self.background.in_form)
        self.axes_form.add("Run on", self.extent)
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
        self._offer_channels()
        self.background.refresh()

    def _warn(self, notes: Sequence[str]) -> None:
        super()._warn(notes)
        self.background.refresh()

    def _mark_sections(self) -> None:
        """Let a closed section show what in it changes the result."""
        noise, blur = self.noise_form, self.blur_form.kind
        given = ["given"] * (noise.source.value != "estimate") + ["stripes"] * noise.stripes.value
        self.sections["Mask tools"].mark("fill only" * self.task.value)
        self.sections["Noise"].mark(", ".join(given))
        self.sections["Deconvolve"].mark(blur.current_choice.lower() * (blur.value != "off"))
        self.sections["Method"].mark(self.method_form.method.value.replace("auto", ""))

    def _forget_last_run(self) -> None:
        if self.run.enabled:
            self.report("")

    def _end_preview(self) -> None:
        self.preview.value = False

    def _choose_opened(self, layers: list[Image]) -> None:
        self.image.value = layers[-1]
        self.viewer.reset_view()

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

    def _plan_measuring(self, objects: Labels) -> Any:
        images = [(layer, self._recipe_of(layer)) for layer in self._channels()]
        return plan_measuring(images, objects, self.mask.value, self.mask_form.values())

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
        if mask is not None:  # so that the fill can be seen through the paint
            mask.opacity = min(mask.opacity, _FADED_OPACITY)
        self._show(layers, deliveries)
