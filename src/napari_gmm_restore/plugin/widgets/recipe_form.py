"""Saving, loading and copying the panel's settings."""

from collections.abc import Callable

from qtpy.QtWidgets import QApplication

from ...api.recipe import Recipe
from .controls import Form, ask_to_open, ask_to_save, button
from .panel import Panel

_RECIPES = "Recipes (*.json);;All files (*)"


class RecipeForm(Form):
    """Three buttons, given the means to read and set the panel and to write its script."""

    def __init__(
        self,
        panel: Panel,
        recipe: Callable[[], Recipe],
        set_recipe: Callable[[Recipe], None],
        script: Callable[[], tuple[str, list[str]]],
    ) -> None:
        super().__init__()
        self._panel, self._get, self._set, self._script = panel, recipe, set_recipe, script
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
        recipe = self._get()
        if path := ask_to_save(self, "Save the recipe", "recipe.json", _RECIPES):
            recipe.save(path, overwrite=True)
            self._panel.report(f"Saved the recipe as {path}")

    def _load(self) -> None:
        if path := ask_to_open(self, "Load a recipe", _RECIPES):
            self._set(Recipe.load(path))
            self._panel.report(f"Loaded the recipe {path}")

    def _copy(self) -> None:
        script, notes = self._script()
        if clipboard := QApplication.clipboard():
            clipboard.setText(script)
            self._panel.report("Copied. Paste it into napari's console or a script.", notes)
