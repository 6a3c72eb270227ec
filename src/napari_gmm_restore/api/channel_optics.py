"""A channel's optics: what is stated of them, what is believed or assumed, and their PSF."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..support.parameters import positive
from .psf import USUAL_EXCITATION, Psf
from .psf_option import Psfs

# Whole names only, as "tdTomato" and "trans-Golgi" are fluorescent. A lens or a track may follow.
_TRANSMITTED = re.compile(
    r"(?i)(TL[ _-]?)?(TL|DIC|BF|TD|ChD|ESID|T[ -]?PMT|bright[ _-]?field|phase([ _-]?contrast)?"
    r"|trans(mi(tted|ssion))?([ _-]light)?)([ _-](T?\d+|\d+x))?"
)
# Nanometres: where pulsed lasers begin, and the last line that is used with one photon.
_TWO_PHOTON_FROM, _FARTHEST_RED = 680, 790
_NEEDED = {
    "na": "the numerical aperture (--na)",
    "emission": "the emission wavelength (--wavelength)",
    "excitation": "the laser's wavelength (--excitation)",
    "refractive_index": "the immersion's refractive index (--refractive-index)",
    "kind": "whether it is widefield, confocal or two-photon (--optics)",
}
# A dye's light behind a long-pass filter is about this much longer than the filter's edge.
_BEYOND_EDGE = 1.05


@dataclass(frozen=True)
class ChannelOptics:
    """How one channel was imaged. What the file does not state is None.

    Wavelengths are in nanometres; ``long_pass`` is the edge of a filter that has no middle. The
    pinhole's diameter is in Airy units, and ``opening`` is the same in micrometres of specimen,
    which needs no wavelength. So is the ``depth`` in the medium whose index is ``sample_index``.
    """

    na: float | None = None
    emission: float | None = None
    excitation: float | None = None
    refractive_index: float | None = None
    pinhole: float | None = None
    confocal: bool | None = None
    two_photon: bool | None = None
    sample_index: float | None = None
    depth: float | None = None
    opening: float | None = None
    long_pass: float | None = None
    transmitted: bool | None = None

    def __post_init__(self) -> None:
        for name in ("na", "emission", "excitation", "refractive_index", "pinhole", "opening"):
            object.__setattr__(self, name, positive(getattr(self, name)))
        if self.opening and self.na and self.emission and not self.pinhole:
            object.__setattr__(self, "pinhole", self.opening / airy_unit(self.emission, self.na))

    def vetted(self, name: str) -> ChannelOptics:
        """Return what is to be believed of a file's statements on the channel of this name."""
        if self.transmitted or _TRANSMITTED.fullmatch(name.strip()):
            return ChannelOptics(self.na, refractive_index=self.refractive_index, transmitted=True)
        sure = self
        if (self.na or 0) >= (self.refractive_index or math.inf):  # an immersion was never set
            sure = replace(sure, refractive_index=None)
        if (laser := self.excitation or 0) > (self.emission or self.long_pass or _FARTHEST_RED):
            pulsed = laser >= _TWO_PHOTON_FROM and self.confocal is not False
            sure = replace(sure, two_photon=True) if pulsed else replace(sure, excitation=None)
        return sure

    @property
    def kind(self) -> str | None:
        """The name of the `Psf` constructor for this microscope."""
        if self.two_photon:
            return "two_photon"
        return None if self.confocal is None else "confocal" if self.confocal else "widefield"


def airy_unit(wavelength: float, na: float) -> float:
    """Return the diameter of the Airy disc in micrometres, for a wavelength in nanometres."""
    return 1.22 * wavelength / na / 1000


def optics_of_kind(kind: str | None, **values: Any) -> ChannelOptics:
    """Return optics that overrule the kind of microscope that a file states, unless it is None."""
    if kind is None:
        return ChannelOptics(**values)
    return ChannelOptics(**values, confocal=kind == "confocal", two_photon=kind == "two_photon")


def line_below(lines: Iterable[float], emission: float | None) -> float | None:
    """Return the laser that excited a channel, if only one of those that were on can have."""
    lines = {round(line) for line in lines}
    able = lines if len(lines) == 1 else {line for line in lines if line < (emission or 0)}
    return able.pop() if len(able) == 1 else None


def filter_band(name: str) -> dict[str, Any]:
    """Read the emission from a filter's name: "BP 505-530", "520/35", "LP 560" or "520 nm"."""
    found = re.fullmatch(r"\s*([BL]P)?\s*(\d{3}\.?\d*)\s*(?:([-/])\s*(\d+))?\s*(nm|IR)?\s*", name)
    if found is None:
        return {}
    middle = (float(found[2]) + float(found[4])) / 2 if found[3] == "-" else float(found[2])
    return {"long_pass" if found[1] == "LP" else "emission": middle}


def completed(
    given: Sequence[ChannelOptics], stored: Sequence[ChannelOptics], count: int
) -> list[ChannelOptics]:
    """Amend a file's optics by those given: for all channels, each, or each fluorescent one."""
    stored = stored if len(stored) in (1, count) else (ChannelOptics(),)
    each = [stored[channel % len(stored)] for channel in range(count)]
    lit = [channel for channel, optics in enumerate(each) if not optics.transmitted]
    if len(given) not in (1, count, len(lit)):
        raise ValueError(f"{len(given)} wavelengths were given, but it has {count} channels.")
    for place, channel in enumerate(lit):
        own = given[channel if len(given) == count else place % len(given)]
        changes: dict[str, Any] = {"pinhole": None} if each[channel].opening else {}
        changes |= {name: value for name, value in asdict(own).items() if value is not None}
        each[channel] = replace(each[channel], **changes)
    return each


def with_assumptions(optics: ChannelOptics) -> tuple[ChannelOptics, list[str]]:
    """Put usual values in place of those that a PSF can do without, and name them."""
    assumed = []
    if optics.long_pass and not optics.emission and not optics.two_photon:
        optics = replace(optics, emission=round(_BEYOND_EDGE * optics.long_pass))
        assumed.append(f"emission {optics.emission:.0f} nm")
    if optics.kind == "confocal" and optics.emission and not optics.excitation:
        optics = replace(optics, excitation=round(USUAL_EXCITATION * optics.emission))
        assumed.append(f"excitation {optics.excitation:.0f} nm")
    if optics.kind == "confocal" and not optics.pinhole and not optics.opening:
        optics = replace(optics, pinhole=1.0)
        assumed.append("pinhole 1 AU")
    return optics, assumed


def assumptions(channels: Sequence[ChannelOptics]) -> Iterator[str]:
    """Say where deconvolving with these optics does not go by stated values."""
    for number, optics in enumerate(channels):
        which = f"Channel {number}" if len(channels) > 1 else "It"
        if optics.transmitted:
            yield f"{which} is transmitted light, so it is only denoised."
        elif assumed := with_assumptions(optics)[1]:
            yield f"To deconvolve {which.lower()}, these are assumed: {', '.join(assumed)}."


def lacking(optics: ChannelOptics) -> list[str]:
    """Return the fields without which a channel has no PSF."""
    full, needless = with_assumptions(optics)[0], "emission" if optics.two_photon else "excitation"
    return [n for n in _NEEDED if n != needless and not getattr(full, n) and not full.transmitted]


def psf_from_optics(channels: Sequence[ChannelOptics]) -> Psfs:
    """Return the PSF of all channels, or one for each."""
    for number, optics in enumerate(channels):
        if words := [_NEEDED[name] for name in lacking(optics)]:
            which = f" for channel {number}" if len(channels) > 1 else ""
            raise ValueError(f"The file does not state{which} {', or '.join(words)}.")
    psfs = [None if each.transmitted else _psf_of(with_assumptions(each)[0]) for each in channels]
    return psfs[0] if len(set(psfs)) == 1 else tuple(psfs)


def _psf_of(optics: Any) -> Psf:
    """Return the PSF of `ChannelOptics` that state all that their kind needs."""
    if optics.depth and optics.sample_index is None:
        raise ValueError("A depth needs the refractive index of the mounting medium too.")
    if optics.two_photon:
        if optics.sample_index is not None:
            raise ValueError("The two-photon PSF takes no mounting medium or depth.")
        return Psf.two_photon(optics.na, optics.excitation, optics.refractive_index)
    values = (optics.na, optics.emission, optics.refractive_index)
    mounting = {"sample_index": optics.sample_index, "depth": optics.depth}
    if optics.confocal:
        pinhole = optics.pinhole
        return Psf.confocal(*values, excitation=optics.excitation, pinhole=pinhole, **mounting)
    return Psf.widefield(*values, **mounting)
