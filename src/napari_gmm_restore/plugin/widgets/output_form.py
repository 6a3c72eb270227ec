"""The Denoise panel's choices about its results."""

from pathlib import Path

from magicgui.widgets import CheckBox, ComboBox, LineEdit

from ...batch.targets import split_name
from .controls import Form, ask_to_save, button


class OutputForm(Form):
    """The kind of variance, the seed, the residual layer, and an OME-Zarr folder."""

    def __init__(self) -> None:
        super().__init__()
        self.residual = CheckBox(
            text="Add a residual layer",
            tooltip="Show what was removed. It should look like noise, with no structure.",
        )
        self.variance = ComboBox(
            choices=[("Calibrated", "calibrated"), ("Posterior", "posterior")],
            tooltip="Calibrated predicts the squared error.\n"
            "Posterior is the model's own, and much too small for error bars.",
        )
        self.seed = LineEdit(value="0", tooltip="The same seed gives the same result.")
        self.ome_zarr = LineEdit(
            tooltip="For data beyond memory: write the result to this folder and open it lazily.\n"
            "A cancelled job resumes. Empty: keep the result in memory."
        )
        self.ome_zarr.native.setPlaceholderText("none: keep in memory")
        self.browse = button("...", "Choose where to write the OME-Zarr folder.", self._browse)
        self.add("", self.residual)
        self.add("Variance", self.variance)
        self.add("Seed", self.seed)
        self.add("OME-Zarr", self.ome_zarr, self.browse)

    def seed_number(self) -> int:
        """Return the typed seed."""
        try:
            return int(self.seed.value)
        except ValueError:
            raise ValueError(f"Seed must be a whole number, not {self.seed.value!r}.") from None

    def zarr_paths(self, count: int) -> list[str | None]:
        """Return the folder to write for each of ``count`` channel layers, if one is given."""
        text = self.ome_zarr.value.strip()
        if not text:
            return [None] * count
        path = Path(text if text.lower().endswith(".zarr") else f"{text}.ome.zarr")
        path, (stem, suffix) = path.expanduser().absolute(), split_name(path)
        marks = [f"_c{channel}" for channel in range(count)] if count > 1 else [""]
        return [str(path.with_name(f"{stem}{mark}{suffix}")) for mark in marks]

    def _browse(self) -> None:
        if path := ask_to_save(self, "Write OME-Zarr", "restored.ome.zarr", "OME-Zarr (*.zarr)"):
            self.ome_zarr.value = str(path)
