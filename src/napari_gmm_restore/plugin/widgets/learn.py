"""The Learn prior widget."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import LineEdit, Select, SpinBox
from napari.layers import Image

from ...api.learning import learn_prior
from ...formats.image import ImageFile
from ...mixture.prior import Prior, prior_to_bytes
from ...runs.regions import loaded
from ...support.parameters import MAX_COMPONENTS, MAX_PATCH_SIZE
from ...support.progress import Progress
from ...support.storage import Inputs, check_output, claim
from ..layers.describing import describe
from .controls import ask_to_save, button
from .panel import Panel

_DEFAULTS = {name: one.default for name, one in inspect.signature(learn_prior).parameters.items()}


class LearnPriorWidget(Panel):
    """Learn a prior for the method pglr from clean image layers, and save it."""

    run_tooltip = "Learn a prior from the chosen layers and save it."

    def _build(self) -> None:
        self.images = Select(
            choices=lambda _: [(layer.name, layer) for layer in self._inputs(Image)],
            tooltip="Clean images of your kind of sample, such as long exposures.\n"
            "Hold Ctrl or Shift to choose several.",
        )
        self.images.max_height = 110
        self.images.value = [
            one for one in self.images.choices if one in self.viewer.layers.selection
        ]
        self.patch_size = SpinBox(
            value=_DEFAULTS["patch_size"],
            min=2,
            max=MAX_PATCH_SIZE,
            tooltip="The side of a patch, in pixels.",
        )
        self.components = SpinBox(
            value=_DEFAULTS["components"],
            min=1,
            max=MAX_COMPONENTS,
            tooltip="The number of Gaussians. More need more images and more time.",
        )
        self.path = LineEdit(
            tooltip="The file to write. Load it in Denoise, under the method pglr."
        )
        self.browse = button("...", "Choose where to save the prior.", self._browse)
        self._confirmed: Path | None = None
        self.layers_changed.connect(self.images.reset_choices)
        self._adopt("images", "patch_size", "components", "path", "run", "cancel")
        self.form.add("Images", self.images)
        self.form.add("Patch size", self.patch_size)
        self.form.add("Gaussians", self.components)
        self.form.add("Save as", self.path, self.browse)
        self._add_run_rows()

    def _browse(self) -> None:
        if path := ask_to_save(self.native, "Save the prior", "prior.npz", "Priors (*.npz)"):
            self.path.value, self._confirmed = str(path), path

    def _run(self) -> None:
        layers = list(self.images.value)
        if not layers:
            raise ValueError("Choose at least one clean image in the list.")
        if not self.path.value.strip():
            raise ValueError("Give a file to save the prior in, under 'Save as'.")
        path = Path(self.path.value.strip()).expanduser()
        overwrite = path == self._confirmed
        if path.exists() and not overwrite:
            raise ValueError(f"{path} exists. Give another name, or press '...' to replace it.")
        sources = list(map(describe, layers))
        inputs = Inputs(file for source in sources for file in source.files)
        check_output(path, overwrite=overwrite, inputs=inputs)
        options = {"patch_size": self.patch_size.value, "components": self.components.value}
        save = partial(self._save, path, overwrite, inputs)
        self.start("Learning...", partial(_learn, sources, options), save, layers)

    def _save(self, path: Path, overwrite: bool, inputs: Inputs, prior: Prior) -> None:
        with claim([path], overwrite=overwrite, inputs=inputs) as held:
            held.write({path: prior_to_bytes(prior)})
        self._confirmed = None
        self.report(f"Saved the prior as {path}\nLoad it in Denoise, under Method > pglr > Prior.")


def _learn(sources: list[ImageFile], options: dict[str, Any], progress: Progress) -> Prior:
    planes = [plane for source in sources for plane in loaded(source, progress).planes()]
    return learn_prior(planes, **options, progress=progress)
