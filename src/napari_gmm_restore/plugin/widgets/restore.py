"""The Denoise panel: the controls of a draft, laid out, and what Run does with it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from napari.layers import Image, Labels, Shapes

from ...api.recipe import Recipe
from ...inference.settings import Options
from ...measurement.noise.model import NoiseModel
from ...support.parameters import parameters
from ..layers.grids import current_plane
from ..layers.masks import FADED_OPACITY
from ..layers.showing import has_residual
from ..layers.source import Outcome, plan_run
from .axes_form import AxesForm
from .blur_form import BlurForm
from .choices import chosen
from .controls import Form, Section, ask_to_save, button
from .file_forms import FolderForm, Opener, RecipeForm
from .mask_form import BackgroundTool, MaskForm
from .objects_form import ObjectsForm
from .option_forms import Dial, Editor, MethodForm, NoiseForm, editor_for, title_of
from .panel import ImagePanel
from .preview import PreviewSwitch
from .results_form import ResultsForm

_SECTIONS = {
    "Mask tools": "Fill only, load a mask, and find faulty pixels.",
    "Noise": "Choose about outliers and stripes, or give the noise yourself.",
    "Deconvolve": "Also undo the microscope's blur.",
    "Measure objects": "Counts, sizes, intensities and traces, with error bars.",
    "Folder": "Apply these settings to a folder of images.",
    "Method": "Choose a published method and its parameters.",
    "Output": "The residual, the variance, and large results.",
    "Recipe": "Save, load or copy these settings.",
}
# The section and title of an option. Any other stands under Output, unless it is on top.
_PLACES = {
    "keep_known": ("Mask tools", "Task"),
    "hot_pixels": ("Noise", "Outliers"),
    "stripes": ("Noise", "Stripes"),
}
_ON_TOP = ("quality", "strength", "share_frames", "judge_colours")


class RestoreWidget(ImagePanel):
    """Denoise or deconvolve an image layer, and fill its painted pixels."""

    run_tooltip = "Restore the image, and add or update the result layers."
    image_tooltip = "The image to restore. It follows the selected layer."
    help_page = "tutorial.md"

    def recipe(self) -> Recipe:
        """Return the settings. The axes and sizes are the chosen image's, if there is one."""
        if self.image.value is None:
            return self.draft.request().portable(None)
        source = self.source()
        return source.layer_recipe(self.request().recipe_for(source.image))

    def set_recipe(self, recipe: Recipe) -> None:
        """Show the settings of a recipe."""
        self.draft.load(recipe)

    def use_noise(self, model: NoiseModel) -> None:
        """Use a measured noise model, and open the section that shows it."""
        self.draft.update(noise=model)
        self.sections["Noise"].expand()

    def chosen_channels(self) -> list[Image]:
        return self.image.channels() if self.all_channels.value else [chosen(self.image)]

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `restore_layer` that are no part of a recipe."""
        image, text = chosen(self.image), self.ome_zarr.value.strip()
        path = Path(text if text.lower().endswith(".zarr") else f"{text}.ome.zarr")
        return {
            "mask_labels": self.mask_form.values(),
            "plane": current_plane(self.viewer, image, self.axes()) if self.extent.value else None,
            "residual": self.residual.value or has_residual(self.viewer, [image]),
            "ome_zarr": str(path.expanduser().absolute()) if text else None,
        }

    def _build(self) -> None:
        self.mask = self._mask_choice("A Labels or Shapes layer over scratches and dust, to fill.")
        self._make_options()
        self._adopt("image", "mask", "task", "quality", "run", "cancel")
        self.all_channels = CheckBox(value=True, visible=False)
        self.extent = ComboBox(
            choices=[("Everything", False), ("Current plane", True)],
            tooltip="Restore the whole layer, or only the plane that the sliders show.",
        )
        self.axes_form = AxesForm(self, self.controls["share_frames"])
        self.opener, self.background = Opener(self), BackgroundTool(self)
        self.mask_form, self.blur_form = MaskForm(self), BlurForm(self)
        self.objects_form, self.results_form = ObjectsForm(self), ResultsForm(self)
        self.folder_form, self.recipe_form = FolderForm(self), RecipeForm(self)
        self.preview = PreviewSwitch(self)
        self.open, self.new_mask = self.opener.button, self.mask_form.new
        self.save_results, self.copy_python = self.results_form.save, self.recipe_form.copy
        self.save_recipe, self.load_recipe = self.recipe_form.save, self.recipe_form.load
        self._lay_out()
        self.draft.changed.connect(self._mark_sections)
        self.image.changed.connect(self._offer_channels)
        self.layers_changed.connect(self._offer_channels)
        self._offer_channels()

    def _make_options(self) -> None:
        self.controls: dict[str, Any] = {}
        for option in parameters(Options):
            editor = (
                Editor.of(Dial(option.help)) if option.name == "strength" else editor_for(option)
            )
            self.controls[option.name] = editor.bind(self.draft, option.name)
        self.task, self.quality = self.controls["keep_known"], self.controls["quality"]
        self.strength: Dial = self.controls["strength"]
        self.method_form = Editor.of(MethodForm(self.guarded)).bind(self.draft, "method")
        self.noise_form = Editor.of(NoiseForm()).bind(self.draft, "noise")

    def _output_form(self) -> Form:
        self.residual = CheckBox(
            text="Add a residual layer",
            tooltip="Show what was removed. It should look like noise, with no structure.",
        )
        self.ome_zarr = LineEdit(
            tooltip="For data beyond memory: write the result to this folder and open it lazily.\n"
            "A cancelled job resumes. Empty: keep the result in memory."
        )
        self.ome_zarr.native.setPlaceholderText("none: keep in memory")
        form, browse = Form(), button("...", "Choose where to write it.", self._choose_zarr)
        form.add("", self.residual)
        form.add("OME-Zarr", self.ome_zarr, browse)
        return form

    def _choose_zarr(self) -> None:
        if path := ask_to_save(self.native, "Write OME-Zarr", "restored.ome.zarr", "(*.zarr)"):
            self.ome_zarr.value = str(path)

    def _lay_out(self) -> None:
        self.sections = {title: Section(title, tooltip) for title, tooltip in _SECTIONS.items()}
        for option in parameters(Options):
            section, title = _PLACES.get(option.name, ("Output", title_of(option)))
            if option.name not in _ON_TOP:
                self.sections[section].form.add(title, self.controls[option.name])
        forms = [self.mask_form, self.noise_form, self.blur_form, self.objects_form]
        forms += [self.folder_form, self.method_form, self._output_form(), self.recipe_form]
        sections = Form()
        for each, form in zip(self.sections.values(), forms, strict=True):
            each.form.add("", form)
            sections.add("", each)
        self.sections["Noise"].form.add("", self.background.in_form)
        self.axes_form.of_stacks.add("Run on", self.extent)
        self.form.add("Image", self.image, self.open)
        self.form.add("", self.all_channels)
        self.form.add("", self.axes_form)
        self.form.add("Mask", self.mask, self.new_mask)
        self.form.add("Quality", self.quality, self.preview)
        self.form.add("Strength", self.strength)
        notes = self.background.by_caution, self.preview.status, self.preview.notes
        self._add_run_rows(*notes, self.results_form, sections)

    def _warn(self, notes: Sequence[str]) -> None:
        super()._warn(notes)
        self.background.refresh()

    def _mark_sections(self) -> None:
        """Let a closed section show what in it changes the result."""
        draft, blur, method = self.draft, self.blur_form.kind, self.method_form.method.value
        words = {"noise": "given", "hot_pixels": "outliers", "stripes": "stripes"}
        self.sections["Mask tools"].mark("fill only" if draft["keep_known"] else "")
        self.sections["Noise"].mark(", ".join(words[n] for n in words if draft[n] is not None))
        self.sections["Deconvolve"].mark("" if blur.value == "off" else blur.current_choice.lower())
        self.sections["Method"].mark("" if method == "auto" else method)

    def _offer_channels(self) -> None:
        names = [one.name for one in self.image.channels()]
        self.all_channels.text = f"All {len(names)} channels, with one mask"
        self.all_channels.tooltip = "\n".join(["Run restores each of these layers:", *names])
        self.all_channels.visible = len(names) > 1

    def _run(self) -> None:
        request, mask, channels = self.draft.request(), self.mask.value, self.chosen_channels()
        self.preview.value = False
        self.show_in_typed_size(mask)
        job = plan_run(self.source(), channels, request, mask, **self.arguments())
        done = partial(self._done, mask)
        self.start(f"Restoring '{self.image.value.name}'...", job, done, channels)

    def _done(self, mask: Labels | Shapes | None, outcome: Outcome) -> None:
        self.results_form.end_side_by_side()
        if mask is not None:
            mask.opacity = min(mask.opacity, FADED_OPACITY)
        self.show_outcome(outcome)
        self.next_step.say("Next: compare (W flips), save or measure.")
