"""The options of one restoration, stored as versioned JSON."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from .. import __version__
from ..inference.settings import Options
from ..measurement.noise.model import NoiseModel
from ..mixture.prior import Prior, prior_from_bytes, prior_to_bytes
from ..priors.protocol import Method
from ..support.axes import resolve_axes
from ..support.parameters import check_choice, check_fields, known_entries
from ..support.storage import AnyPath, read_bytes, write_bytes
from .checks import check_spacing
from .noise_option import check_noise, noise_from_plain, noise_to_plain
from .psf_option import checked_psf, psf_from_plain, psf_to_plain
from .registry import METHODS, resolve_method

FORMAT = "napari-gmm-restore recipe"
VERSION = 4
_CHOICES = ("method", "quality", "variance")
MAX_RECIPE_BYTES = 128 * 2**20  # room for the largest prior, in base64


@dataclass(frozen=True, kw_only=True)
class Recipe(Options):
    """The options of `restore` that decide its result.

    Parameters
    ----------
    method, quality, noise, keep_known, axes, spacing, variance, seed
        As in `restore`.
    strength, hot_pixels, stripes, share_frames, psf, judge_colours
        Likewise.

    Examples
    --------
    >>> recipe = Recipe(quality="fast", noise=12.5)
    >>> Recipe.from_json(recipe.to_json()) == recipe
    True
    """

    method: str | Method = "auto"
    noise: float | NoiseModel | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    psf: Any = None

    def __post_init__(self) -> None:
        check_fields(self, Options)
        resolve_method(self.method, self.quality)
        checked: dict[str, Any] = {"psf": checked_psf(self.psf)}
        if self.noise is not None and not isinstance(self.noise, NoiseModel):
            check_noise(self.noise, 1)
            checked["noise"] = float(self.noise)
        if self.axes is not None:
            checked["axes"] = resolve_axes((1,) * len(str(self.axes)), self.axes)
        if self.spacing is not None:
            check_spacing(self.spacing)
            checked["spacing"] = tuple(map(float, self.spacing))
        vars(self).update(checked)

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments for ``restore(image, mask, **recipe.options())``."""
        return _values(self)

    def to_json(self) -> str:
        """Return the recipe as JSON text, which holds any prior and PSF that it uses."""
        header = {"format": FORMAT, "version": VERSION, "package_version": __version__}
        entries = self.options() | {"psf": psf_to_plain(self.psf)}
        return json.dumps(header | entries, default=to_plain, indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Recipe:
        """Read a recipe from JSON. Options that are left out take their defaults.

        Parameters
        ----------
        text : str or bytes
            Bytes may be UTF-8, UTF-16 or UTF-32. What ``gmm-restore noise --json`` prints of
            one image serves too.

        Raises
        ------
        ValueError
            For anything invalid.
        """
        stored = _parse(text)
        for name in ("format", "version", "package_version"):
            stored.pop(name, None)
        stored |= {name: _word(stored[name]) for name in _CHOICES if name in stored}
        try:
            if isinstance(stored.get("method"), dict):
                stored["method"] = _method_from(stored["method"])
            if isinstance(stored.get("noise"), dict):
                stored["noise"] = noise_from_plain(stored["noise"])
            stored["psf"] = psf_from_plain(stored.get("psf"))
            return cls(**known_entries(stored, cls))
        except (TypeError, OverflowError, RecursionError) as error:
            raise ValueError(str(error)) from error

    def save(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Write the recipe to a JSON file, atomically.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool
            Replace the file if it exists.
        """
        write_bytes(path, self.to_json().encode(), overwrite=overwrite)

    @classmethod
    def load(cls, path: AnyPath) -> Recipe:
        """Read a recipe from a JSON file.

        Parameters
        ----------
        path : str or path-like
            A file from `save`, of this or an earlier release.
        """
        content = read_bytes(path, MAX_RECIPE_BYTES, "a recipe")
        try:
            return cls.from_json(content)
        except ValueError as error:
            raise ValueError(f"Cannot use the recipe {path}: {error}") from error


def python_arguments(recipe: Recipe) -> str:
    """Return the recipe as the source text of keyword arguments, with the package as ``gr``."""
    method, noise = recipe.method, recipe.noise
    has_prior = is_dataclass(method) and any(isinstance(v, Prior) for v in _values(method).values())
    channels = (noise.channels or (noise,)) if isinstance(noise, NoiseModel) else ()
    repeats = any(len(model.planes) > 2 * len(set(model.planes)) for model in channels)
    # Arrays have no literal, and JSON holds planes that are alike only once.
    if has_prior or recipe.psf is not None or repeats:
        return f"**gr.Recipe.from_json({recipe.to_json()!r}).options()"
    return _arguments(recipe)


def _arguments(instance: Any) -> str:
    changed = (f.name for f in fields(instance) if getattr(instance, f.name) != f.default)
    return ", ".join(f"{name}={_source(getattr(instance, name))}" for name in changed)


def _source(value: Any) -> str:
    if is_dataclass(value):
        return f"gr.{type(value).__name__}({_arguments(value)})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_source, value))}{',' if len(value) == 1 else ''})"
    return repr(value)


def to_plain(value: Any) -> Any:
    """Describe a method, noise model or prior in JSON's types; a ``default`` for `json.dumps`."""
    if isinstance(value, Prior):
        return {"base64": base64.b64encode(prior_to_bytes(value)).decode()}
    if isinstance(value, NoiseModel):
        return noise_to_plain(value)
    name = next(name for name, kind in METHODS.items() if isinstance(value, kind))
    return {"name": name, "parameters": _values(value)}


def _values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _parse(text: str | bytes) -> dict[str, Any]:
    if len(text) > MAX_RECIPE_BYTES:
        raise ValueError(f"A recipe holds at most {MAX_RECIPE_BYTES // 2**20} MiB.")
    if isinstance(text, str):
        text = text.removeprefix("\ufeff")
    try:
        stored = json.loads(text, object_pairs_hook=_without_repeats, parse_float=_number)
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        if getattr(error, "doc", "").count('{"version"') > 1:
            raise ValueError("It holds the noise of several images. Keep one line.") from error
        raise ValueError(f"The text is not valid JSON ({error}).") from error
    if isinstance(stored, dict) and "format" not in stored and {"path", "noise"} <= set(stored):
        stored = _from_noise_report(stored)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f'This is not a recipe: it lacks "format": "{FORMAT}".')
    version = stored.get("version")
    if str(version).strip() not in map(str, range(1, VERSION + 1)):  # quoted or not
        raise ValueError(
            f"The recipe has version {version!r}, and this release reads versions 1 to "
            f"{VERSION}. "
            "Upgrade napari-gmm-restore if a newer release wrote it."
        )
    return stored


def _from_noise_report(report: dict[str, Any]) -> dict[str, Any]:
    """Each version of the report holds its model as that version of the recipe does."""
    axes = report.get("axes")  # the model's channels and planes follow them
    kept = {"version": report.get("version"), "noise": report["noise"]}
    return {"format": FORMAT, **kept, "axes": None if axes == "YX" else axes}


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _number(text: str) -> float:
    """JSON does not tell 6 from 6.0, and some tools write every number with a point."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, value in pairs:
        if name in entries:
            raise ValueError(f"{name!r} is given twice. Remove one of them.")
        entries[name] = value
    return entries


def _method_from(stored: dict[str, Any]) -> Any:
    for name in stored:
        check_choice("An entry of method", name, ("name", "parameters"))
    kind = METHODS[check_choice("The method's name", _word(stored.get("name")), tuple(METHODS))]
    parameters = known_entries(stored.get("parameters", {}), kind)
    for name, value in parameters.items():
        if isinstance(value, dict) and list(value) == ["base64"]:
            parameters[name] = prior_from_bytes(base64.b64decode(value["base64"], validate=True))
    return kind(**parameters)
