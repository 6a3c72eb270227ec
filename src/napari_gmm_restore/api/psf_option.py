"""The option ``psf=``: checking it, storing it, and fitting it to an image's voxels."""

import base64
import math
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from ..measurement.operators import Blur
from ..measurement.optics.focus import SampledPsf
from ..support.axes import Layout
from ..support.parameters import check_choice, check_number
from .psf import Psf

# One PSF, one or None for each channel, or none at all.
Psfs: TypeAlias = Psf | tuple[Psf | None, ...] | None
_OPTICS = {"widefield": Psf.widefield, "confocal": Psf.confocal, "two_photon": Psf.two_photon}
_DESCRIBED = {"gaussian": Psf.gaussian, **_OPTICS}
# Micrometres in a micrometre, nanometre, millimetre and metre.
_UNITS = (1.0, 1e-3, 1e3, 1e6)
_MOST_RESAMPLING, _SAME_SIZE = 10.0, 0.01
_MOST_STORED_VALUES = 2**27


def each_psf(psf: Psfs) -> list[Psf]:
    """List the PSFs of all channels that have one."""
    return list(filter(None, psf if isinstance(psf, tuple) else [psf]))


def checked_psf(psf: Any) -> Psfs:
    """Return ``psf=`` as a recipe holds it: immutable, comparable, and None for none."""
    if psf is None or isinstance(psf, Psf):
        return psf
    if isinstance(psf, list | tuple) and any(
        isinstance(each, Psf) or getattr(each, "ndim", 0) >= 2 for each in psf
    ):
        return tuple(each if isinstance(each, Psf | None) else Psf(each) for each in psf)
    if isinstance(psf, list | tuple) and psf and all(each is None for each in psf):
        return None
    return Psf(psf)


def sampled_psfs(
    psf: Psfs, layout: Layout, spacing: Sequence[float] | None
) -> tuple[SampledPsf | None, ...]:
    """Return the PSF of each channel on the image's voxels, or nothing."""
    if psf is None:
        return ()
    each, channels = _per_channel(psf, layout.length("C")), layout.length("C")
    if len(each) != channels:
        raise ValueError(
            f"psf lists {len(each)} PSFs, but the image (axes {layout.axes}) has {channels} "
            "along C. Give one PSF, or one for each channel."
        )
    sampled = {one: _sampled_psf(one, layout, spacing) for one in dict.fromkeys(each_psf(each))}
    return tuple(sampled[one] if one else None for one in each)


def blurs_for(sampled: Sequence[SampledPsf | None]) -> tuple[Blur | None, ...]:
    """Return an object for each channel, since each has its aberration fitted by itself."""
    blur_of = cache(Blur.of)
    return tuple(replace(blur_of(each)) if each else None for each in sampled)


def as_used(psf: Psfs, blurs: Sequence[Blur | None]) -> Psfs:
    """Add to a stated PSF what was fitted of it, given the blur of each channel."""
    used = list(_per_channel(psf, len(blurs)))
    for channel, (one, blur) in enumerate(zip(used, blurs, strict=False)):
        found = blur.optics.optics if blur and blur.optics else None
        if one and one._is_open and found and found.aberration is not None:
            rim = None if found.excitation else found.rim_transmission
            used[channel] = one._amended(found.aberration, rim)
    return used[0] if len({*used}) == 1 and not isinstance(psf, tuple) else tuple(used)


def which_fitted(stated: Psfs, used: Psfs) -> list[bool]:
    """Tell for each PSF that was used whether its aberration was fitted."""
    each = _per_channel(used)
    return [one != own for one, own in zip(each, _per_channel(stated, len(each)), strict=True)]


def as_stated(used: Psfs, fitted: Sequence[bool]) -> Psfs:
    """Undo `as_used`, given `which_fitted`."""
    if not any(fitted):
        return used
    pairs = zip(_per_channel(used), fitted, strict=True)
    stated = tuple(one._amended(None, None) if one and was else one for one, was in pairs)
    return stated[0] if len({*stated}) == 1 else stated


def describe_fit(stated: Psfs, used: Psfs) -> str:
    """Say what was fitted, if anything."""
    each, sentences = _per_channel(used), []
    for number, (psf, fitted) in enumerate(zip(each, which_fitted(stated, used), strict=True)):
        if psf and fitted:
            waves, rim = psf.parameters["aberration"], psf.parameters.get("rim_transmission", 1)
            found = f"{waves:g} waves of spherical aberration" if waves else "no aberration"
            found += f", and {rim:.0%} transmission at the rim" if rim < 1 else ""
            sentences.append(f"{f'Channel {number}' if each[1:] else 'The stack'} shows {found}.")
    return " ".join(sentences)


def _per_channel(psf: Psfs, channels: int = 1) -> tuple[Psf | None, ...]:
    return psf if isinstance(psf, tuple) else (psf,) * channels


def _sampled_psf(psf: Psf, layout: Layout, spacing: Sequence[float] | None) -> SampledPsf:
    axes = 3 if layout.space[0] > 1 else 2
    voxel: tuple[float, ...] | None
    if psf.voxel_size is not None:
        voxel = _image_voxel(psf.voxel_size, spacing, axes)
    elif psf.kind == "gaussian":
        voxel = (1.0,) * axes
    else:
        voxel = None if spacing is None else tuple(spacing)[-axes:]
    if psf.kind in _OPTICS:
        optics = psf._sampled_optics(voxel)
        sampled, is_volume = SampledPsf(optics), optics.box[0] > 0
    else:
        kernel = psf.kernel(voxel)
        kernel = kernel.reshape(-1, *kernel.shape[-2:])
        sampled, is_volume = SampledPsf(kernel), len(kernel) > 1
    if axes == 2 and is_volume:
        raise ValueError(
            f"psf has more axes than the image: it is 3-D, and the image (axes {layout.axes}) has "
            "no slices along Z. Name the Z axis, as in axes='ZYX', or give a 2-D PSF; for "
            "channels, give a list."
        )
    if psf.kind == "measured" and not sampled(tuple(n - 1 for n in layout.space)).any():
        raise ValueError("psf is empty as far from its centre as the image is large.")
    return sampled


def _image_voxel(
    own: tuple[float, ...], spacing: Sequence[float] | None, axes: int
) -> tuple[float, ...]:
    """Return the image's voxel in micrometres, though ``spacing`` may be in any unit.

    Metric units lie a thousand times apart, so only one can bring the pixel near the PSF's.
    """
    if spacing is None:
        return own
    sizes = np.array(spacing, float)
    in_pixels = sizes[1] == sizes[2] == 1
    near = [u for u in _UNITS if abs(math.log(sizes[2] * u / own[-1])) < math.log(_MOST_RESAMPLING)]
    unit = near[0] if near and not in_pixels else own[-1] / sizes[2]
    if not near and not in_pixels:
        _tell(
            f"The image's pixel size, {sizes[2]:g}, is too far from the PSF's, {own[-1]:g} µm, to "
            "be in a metric unit, so the two are taken to be equal."
        )
    voxel = (*own[:-axes], *(sizes * unit).tolist()[-min(axes, len(own)) :])
    if np.allclose(voxel, own, rtol=_SAME_SIZE, atol=0):
        return own
    old, new = (" x ".join(f"{size:.4g}" for size in each) for each in (own, voxel))
    _tell(f"The PSF was resampled from its voxel size, {old} µm, to the image's, {new} µm.")
    return voxel


def _tell(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def psf_to_plain(psf: Psfs) -> Any:
    """Describe what `checked_psf` returned in JSON's types."""
    if not isinstance(psf, Psf):
        return psf and [psf_to_plain(each) for each in psf]
    entries = {"kind": psf.kind, **psf.parameters}
    if psf.kind == "measured":
        kernel = psf.kernel().astype("<f4")
        packed = base64.b64encode(zlib.compress(kernel.tobytes())).decode()
        entries |= {"shape": kernel.shape, "kernel": packed}
    if psf.voxel_size is not None:
        entries["voxel_size"] = psf.voxel_size
    return {name: list(v) if isinstance(v, tuple) else v for name, v in entries.items()}


def psf_from_plain(stored: Any) -> Psfs:
    """Undo `psf_to_plain`."""
    return (
        tuple(map(_one_from_plain, stored)) if isinstance(stored, list) else _one_from_plain(stored)
    )


def _one_from_plain(stored: Any) -> Psf | None:
    if stored is None:
        return None
    if not isinstance(stored, dict):
        raise ValueError("A stored psf must be a JSON object, or a list of them.")
    entries = dict(stored)
    kind = entries.pop("kind", None)
    kind = kind.strip().lower() if isinstance(kind, str) else kind
    kind = check_choice("The kind of psf", kind, ("measured", *_DESCRIBED))
    build: Any = _DESCRIBED.get(kind, _stored_kernel)
    psf: Psf = build(**entries)
    return psf


def _stored_kernel(shape: Any, kernel: Any, voxel_size: Any = None) -> Psf:
    """The kernel was cleaned and centred before it was stored, and is taken as it is."""
    lengths = [check_number("The psf's shape", n, 1, 2**16, whole=True) for n in shape]
    try:
        size = 4 * min(math.prod(lengths), _MOST_STORED_VALUES)
        unpacked = zlib.decompressobj().decompress(base64.b64decode(kernel), size)
        values = np.frombuffer(unpacked, "<f4").reshape(lengths).astype(np.float32)
    except (ValueError, zlib.error) as error:
        raise ValueError(f"The stored psf is damaged: {error}") from error
    is_kernel = (values >= 0).all() and abs(values.sum(dtype=float) - 1) < 1e-3
    if values.ndim not in (2, 3) or not all(n % 2 for n in lengths) or not is_kernel:
        raise ValueError("The stored psf is damaged: it is not a centred kernel with a sum of 1.")
    return Psf._of("measured", {}, voxel_size, values)
