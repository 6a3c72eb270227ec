"""The half of the Denoise widget that holds the settings, and reads them as recipes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image

from ...api.recipe import Recipe
from ...api.registry import QUALITIES
from ...batch.deconvolving import is_optical
from ..channels import channel_layers
from ..grids import current_plane
from ..layer_axes import voxel_size
from ..narrowing import for_channels
from ..script_text import Call
from .axes_form import AxesForm
from .bead_finder import FINDING
from .blur_form import BlurForm
from .choices import chosen
from .folder_form import FolderSettings
from .mask_form import MaskForm
from .method_form import MethodForm
from .noise_form import NoiseForm
from .number_fields import Dial
from .opener import open_images
from .output_form import OutputForm
from .panel import Panel


class RecipePanel(Panel):
    """The controls that decide a result. A subclass lays them out and runs them."""

    def recipe(self) -> Recipe:
        """Return the settings. The axes are the chosen image's, if there is one."""
        return self._recipe_with(self.blur_form.get())

    def set_recipe(self, recipe: Recipe) -> None:
        """Show the settings of a recipe."""
        self.method_form.set(recipe.method)
        self.quality.value = recipe.quality
        self.noise_form.set(recipe.noise)
        self.task.value = recipe.keep_known
        self.axes_form.set(recipe.axes, recipe.spacing, is_optical(recipe.psf))
        self.output_form.variance.value = recipe.variance
        self.output_form.seed.value = str(recipe.seed)
        self.strength.value = recipe.strength
        self.noise_form.outliers.value = recipe.hot_pixels
        self.noise_form.stripes.value = recipe.stripes
        self.axes_form.one_picture.value = "S" in (recipe.axes or "") and not recipe.judge_colours
        self.axes_form.share_frames.value = recipe.share_frames
        self.blur_form.set(recipe.psf)

    def when_ready(self, action: Callable[[], None]) -> Callable[[], None]:
        """Put ``action`` off while beads are being found, rather than freeze the window."""

        def call() -> None:
            source = self.blur_form.pending_beads()
            if source is None:
                action()
                return
            self.check_idle()
            self.start(FINDING, lambda _: source.psfs(), lambda _: action(), [], compiles=False)

        return self.guarded(call)

    def _make_controls(self) -> None:
        self.image = self._image_choice("The image to restore. It follows the selected layer.")
        self.mask = self._mask_choice(
            self.image, "A Labels or Shapes layer over scratches and dust. They are filled in."
        )
        self.task = ComboBox(
            choices=[("Denoise and fill", False), ("Fill only", True)],
            tooltip="Fill only leaves every unpainted pixel exactly as it is (inpainting).",
        )
        self.quality = ComboBox(
            choices=[(name.capitalize(), name) for name in QUALITIES],
            value="balanced",
            tooltip="Better results take longer.",
        )
        self.strength = Dial(
            "Strength",
            "1 removes the noise that was measured. Less keeps more grain and detail;\n"
            "more smooths harder. (It scales the noise sigma.)",
        )
        self.extent = ComboBox(
            choices=[("Everything", False), ("Current plane", True)],
            tooltip="Restore the whole layer, or only the plane that the sliders show.",
        )
        self.all_channels = CheckBox(value=True, visible=False)
        self._adopt("image", "mask", "task", "quality", "run", "cancel")
        self.axes_form = AxesForm(self.image, for_restoring=True)
        self.mask_form = MaskForm(self, self.image, self.mask, self.axes_form, self.task)
        self.method_form = MethodForm(self.guarded)
        self.noise_form = NoiseForm()
        self.output_form = OutputForm()
        bead = self._layer_choice(Image, "An image of beads, or a computed PSF.")
        self.blur_form = BlurForm(
            self.viewer, self.image, self.axes_form, bead, self.guarded(self._open_bead)
        )
        bead.changed.connect(self._step_off_bead)
        self.image.passed_over = lambda: bead.value

    def _recipe_with(self, psf: Any) -> Recipe:
        image, axes = self.image.value, self.axes_form
        spacing, known = axes.given_voxel(), axes.known_micrometres()
        if image is not None and (spacing is None or axes.typed_voxel()):
            spacing = voxel_size(image, axes.axes(image))
        if psf is not None and known and spacing and not axes.typed_voxel():
            # Optics would take a recipe's ratios for micrometres.
            same = math.isclose(known[0] * spacing[2], known[2] * spacing[0])
            spacing = known if same else (known[2] * spacing[0] / spacing[2], *known[1:])
        elif psf is not None:
            spacing = known or (None if is_optical(psf) else spacing)
        return Recipe(
            method=self.method_form.get(),
            quality=self.quality.value,
            noise=self.noise_form.get(),
            keep_known=self.task.value,
            axes=None if image is None else axes.axes(image),
            spacing=spacing,
            variance=self.output_form.variance.value,
            seed=self.output_form.seed_number(),
            strength=self.strength.value,
            hot_pixels=self.noise_form.outliers.value,
            stripes=self.noise_form.stripes.value,
            judge_colours=axes.judges_colours(),
            share_frames=axes.shares_frames(),
            psf=psf,
        )

    def _channels(self) -> list[Image]:
        image = chosen(self.image)
        return channel_layers(self.viewer, image) if self.all_channels.value else [image]

    def _recipe_of(self, layer: Image) -> Recipe:
        """Return the settings for a layer that may be one channel of several."""
        group = channel_layers(self.viewer, layer)
        place, recipe = group.index(layer), self.recipe()
        return for_channels(recipe, slice(place, place + 1), len(group)) if group[1:] else recipe

    def _recipe_to_save(self) -> Recipe:
        recipe = self.recipe()
        if recipe.psf is not None:  # each file's pixels have their own size
            recipe = replace(recipe, spacing=self._typed_spacing(recipe))
        return replace(recipe, axes=None) if recipe.axes == "YX" else recipe  # to suit stacks too

    def _folder_settings(self) -> FolderSettings:
        """Pass on only what was typed: the rest each file says for itself."""
        optics = self.blur_form.typed_optics()
        recipe = self._recipe_with(None if optics else self.blur_form.get())
        spacing = self.axes_form.typed_voxel() if optics else self._typed_spacing(recipe)
        is_stated = "S" in (recipe.axes or "") and not recipe.judge_colours
        axes = recipe.axes if is_stated or self.axes_form.is_corrected() else None
        return replace(recipe, axes=axes, spacing=spacing), optics

    def _typed_spacing(self, recipe: Recipe) -> tuple[float, ...] | None:
        return recipe.spacing if self.axes_form.given_voxel() else None

    def _calls(self) -> list[Call]:
        """Return each layer to restore, with its recipe and the other arguments."""
        channels = self._channels()
        axes = self.axes_form.axes(channels[0])
        extras: dict[str, Any] = {
            "mask_labels": self.mask_form.values(),
            "plane": current_plane(self.viewer, channels[0], axes) if self.extent.value else None,
            "residual": self.output_form.residual.value,
        }
        paths = self.output_form.zarr_paths(len(channels))
        return [
            (layer, self._recipe_of(layer), extras | {"ome_zarr": path})
            for layer, path in zip(channels, paths, strict=True)
        ]

    def _open_bead(self) -> None:
        def choose(layers: list[Image]) -> None:
            layers[0].visible = self.blur_form.kind.value == "beads"  # to show which are used
            self.blur_form.bead.value = layers[0]

        open_images(self, choose, whole=True)

    def _step_off_bead(self, bead: Image | None) -> None:
        """Opening a bead selects it, and so made it the image too."""
        if bead is not None and bead is self.image.value:
            self.image.go_back()
