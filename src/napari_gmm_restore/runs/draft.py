"""Settings while a user edits them. A panel's controls only show and change a `Draft`."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from psygnal import Signal

from ..api.recipe import Recipe
from .deconvolving import is_optical
from .settings import Request

# The entries that go into a `Request` beside its recipe, and their names there.
_BESIDE_THE_RECIPE = {"typed_axes": "axes", "voxel": "voxel", "optics": "optics"}
_DEFAULTS = Recipe().options() | dict.fromkeys(_BESIDE_THE_RECIPE)
_OF_ONE_IMAGE = ("typed_axes", "voxel", "axes", "spacing", "judge_colours")


class Draft:
    """An entry for each option of a recipe, and for what is typed of an image.

    An entry is a value, the error that its text gave, or a `Future` of either. ``changed`` follows
    every change. ``replaced`` names the entries that no control has changed, which they then show.
    """

    changed = Signal()
    replaced = Signal(object)

    def __init__(self) -> None:
        self._entries: dict[str, Any] = dict(_DEFAULTS)
        self._image: Hashable = None
        self._of_images: dict[Hashable, dict[str, Any]] = {}
        self._is_shown = False

    def __getitem__(self, name: str) -> Any:
        """Return an entry, or its default while it has no value."""
        entry = self._entries[name]
        if isinstance(entry, Future) and entry.done() and not entry.exception():
            return entry.result()
        return _DEFAULTS[name] if isinstance(entry, Exception | Future) else entry

    def enter(self, name: str, read: Callable[[], Any]) -> None:
        """Take an entry from its control. A fault is kept until the settings are needed."""
        if self._is_shown:  # the control merely follows
            return
        try:
            self._entries[name] = read()
        except (ValueError, TypeError) as error:
            self._entries[name] = error
        self.changed.emit()

    def update(self, **entries: Any) -> None:
        """Set entries from elsewhere than their controls."""
        self._entries |= entries
        self._is_shown = True
        try:
            self.replaced.emit(set(entries))
        finally:
            self._is_shown = False
        self.changed.emit()

    def load(self, recipe: Recipe) -> None:
        """Take a recipe in place of all that was typed, but for a size that it does not give."""
        typed = {"typed_axes": None, "optics": None} | ({"voxel": None} if recipe.spacing else {})
        self.update(**recipe.options(), **typed)

    def turn_to(self, image: Hashable) -> None:
        """Put aside what was said of the last image, and bring back what was said of this one."""
        last, self._image = self._image, image
        # Optics were sampled at their recipe's voxel size, which so belongs to the microscope.
        names = [n for n in _OF_ONE_IMAGE if n != "spacing" or not is_optical(self["psf"])]
        self._of_images[last] = {name: self[name] for name in names}
        # What was set before there was any image is meant for the first.
        earlier = self._of_images.pop(image if image in self._of_images else None, {})
        self.update(**{name: earlier.get(name, _DEFAULTS[name]) for name in names})

    @property
    def is_pending(self) -> bool:
        """Whether `request` would have to wait for an entry."""
        return any(isinstance(each, Future) and not each.done() for each in self._entries.values())

    def check(self, *names: str) -> None:
        """Raise the first fault among some entries, or among all."""
        for entry in map(self._entries.get, names or self._entries):
            fault = entry.exception() if isinstance(entry, Future) else entry
            if isinstance(fault, BaseException):
                raise fault

    def request(self) -> Request:
        """Return the checked settings."""
        self.check()
        recipe = Recipe(**{name: self[name] for name in Recipe().options()})
        return replace(self.about_the_image(), recipe=recipe)

    def about_the_image(self) -> Request:
        """Return only what bears on the image's description, which faults elsewhere leave valid."""
        names = ("axes", "spacing", "judge_colours", "share_frames", "psf")
        beside = {field: self[name] for name, field in _BESIDE_THE_RECIPE.items()}
        return Request(Recipe(**{name: self[name] for name in names}), **beside)
