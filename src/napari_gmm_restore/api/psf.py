"""A point spread function, measured or described."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..measurement.optics.arrays import centred_kernel, resampled, trimmed
from ..measurement.optics.beads import averaged_beads
from ..measurement.optics.focus import Optics, SampledOptics, SampledPsf
from ..measurement.optics.spots import Bead
from ..support.arrays import Floats
from ..support.parameters import check_number

_MAX_SIGMA = 50
# Micrometres: beyond the working distance of the objectives that a mismatch matters for.
MAX_DEPTH = 1000
# Airy units: about a scan head's widest setting. The time to compute a PSF grows with its square.
MAX_PINHOLE = 20
USUAL_EXCITATION = 0.93  # of the emission's wavelength, as for GFP and most dyes
# What parts a PSF from the ideal one, each with its range.
_FLAWS = {
    "sample_index": (1, 2),
    "depth": (0, MAX_DEPTH),
    "aberration": (-2, 2),
    "rim_transmission": (1e-3, 1),
}
# Keeps the array of a finely sampled volume near 100 MB.
_LONGEST_REACH = (96, 192, 192)


class Psf:
    """A point spread function, for ``restore(psf=...)``.

    Make one from an array, or with `from_beads`, `gaussian`, `widefield`, `confocal` or
    `two_photon`.

    Parameters
    ----------
    image : (Y, X) or (Z, Y, X) array
        A convolution kernel with its centre at ``shape // 2`` or wrapped around the corner, which
        is only scaled to a sum of 1. Or an image of a bead, which is taken as by `from_beads`.
    voxel_size : (y, x) or (z, y, x), optional
        In micrometres. If ``spacing`` gives the image other voxels, the PSF is resampled.

    Attributes
    ----------
    kind : {"measured", "gaussian", "widefield", "confocal", "two_photon"}
    parameters : dict
        The arguments of the constructor named by ``kind``, without the image and the voxel size.
    voxel_size : tuple of float or None
    beads : tuple
        Each spot of an image of beads, with its ``position`` and ``width`` in pixels, and
        ``left_out``: the reason, or None if it was used. Recipes do not store them.

    Examples
    --------
    >>> Psf([[0, 1, 0], [1, 4, 1], [0, 1, 0]]).kernel()[1].tolist()
    [0.125, 0.5, 0.125]
    """

    _beads: tuple[Bead, ...] = ()

    def __init__(self, image: ArrayLike, voxel_size: Sequence[float] | None = None) -> None:
        kernel, self._beads = centred_kernel(_checked_array(image))
        self._state: tuple[str, dict[str, Any], tuple[float, ...] | None, Floats | None]
        self._state = ("measured", {}, _checked_voxel(voxel_size, kernel.ndim), kernel)

    @classmethod
    def _of(
        cls, kind: str, parameters: dict[str, Any], voxel_size: Any, kernel: Floats | None = None
    ) -> Psf:
        psf = cls.__new__(cls)
        voxel_size = _checked_voxel(voxel_size, None if kernel is None else kernel.ndim)
        psf._state = (kind, parameters, voxel_size, kernel)
        return psf

    @classmethod
    def from_beads(cls, image: ArrayLike, voxel_size: Sequence[float] | None = None) -> Psf:
        """Return the mean of the lone beads of a field, aligned and freed of the background.

        Clumps, close pairs, saturated beads and those at the border are left out.

        Parameters
        ----------
        image : (Y, X) or (Z, Y, X) array
            Beads smaller than the resolution, as the microscope recorded them.
        voxel_size : (y, x) or (z, y, x), optional
            As for `Psf`.

        Raises
        ------
        ValueError
            If the image holds no lone bead. The message says why.
        """
        kernel, beads = averaged_beads(_checked_array(image))
        psf = cls._of("measured", {}, voxel_size, trimmed(kernel))
        psf._beads = beads
        return psf

    @classmethod
    def gaussian(cls, sigma: float | Sequence[float]) -> Psf:
        """Return a Gaussian PSF.

        Parameters
        ----------
        sigma : float, (y, x) or (z, y, x)
            The standard deviation in pixels. One value serves every axis, Z included.
        """
        if np.ndim(sigma) == 0:
            return cls._of("gaussian", {"sigma": check_number("sigma", sigma, 0, _MAX_SIGMA)}, None)
        return cls._of("gaussian", {"sigma": _per_axis("sigma", sigma, 0, _MAX_SIGMA)}, None)

    @classmethod
    def widefield(
        cls,
        na: float,
        wavelength: float,
        refractive_index: float,
        voxel_size: Sequence[float] | None = None,
        *,
        sample_index: float | None = None,
        depth: float | None = None,
        aberration: float | None = None,
        rim_transmission: float | None = None,
    ) -> Psf:
        """Return the PSF of a widefield fluorescence microscope.

        If none of the last four arguments is given, `restore` fits the last two to a stack.

        Parameters
        ----------
        na : float
            The objective's numerical aperture.
        wavelength : float
            Of the emitted light, in nanometres.
        refractive_index : float
            Of the immersion medium: 1 for air, 1.333 for water, 1.515 for oil.
        voxel_size : (y, x) or (z, y, x), optional
            In micrometres; two values give the focal plane alone. By default it is the
            ``spacing`` given to `restore`, which must then be in micrometres.
        sample_index : float, optional
            The refractive index of the mounting medium, if it is not the immersion's.
        depth : float, optional
            How far the specimen lies from the coverslip, in micrometres. In such a medium it
            makes the PSF lopsided along Z. The PSF is centred on its brightest plane, and Z runs
            away from the objective: later slices are focused deeper, in steps of the stage.
        aberration : float, optional
            Spherical aberration, in waves RMS. Positive is as from a medium thinner than the
            immersion, and negative is its mirror image along Z. Give 0 for the ideal PSF.
        rim_transmission : float, optional
            The share of the light that the pupil passes at its rim, where the steepest rays are.

        Examples
        --------
        >>> Psf.widefield(1.4, 520, 1.515, (0.1, 0.1)).kernel().ndim
        2
        """
        optics = _optics(na, "wavelength", wavelength, refractive_index)
        optics |= _flaws(sample_index, depth, aberration, rim_transmission)
        return cls._of("widefield", optics, voxel_size)

    @classmethod
    def confocal(
        cls,
        na: float,
        wavelength: float,
        refractive_index: float,
        voxel_size: Sequence[float] | None = None,
        *,
        excitation: float | None = None,
        pinhole: float = 1.0,
        sample_index: float | None = None,
        depth: float | None = None,
        aberration: float | None = None,
        rim_transmission: float | None = None,
    ) -> Psf:
        """Return the PSF of a confocal microscope.

        Parameters
        ----------
        na, wavelength, refractive_index, voxel_size
            As for `widefield`.
        sample_index, depth, aberration, rim_transmission
            Likewise, and the last two are fitted in the same way.
        excitation : float, optional
            The laser's wavelength in nanometres; by default 0.93 of ``wavelength``.
        pinhole : float
            The pinhole's diameter in Airy units of the emitted light.
        """
        optics = _optics(na, "wavelength", wavelength, refractive_index)
        longest = optics["wavelength"]
        excitation = round(USUAL_EXCITATION * longest) if excitation is None else excitation
        optics["excitation"] = check_number("excitation (nm)", excitation, 100, longest)
        optics["pinhole"] = check_number("pinhole (Airy units)", pinhole, 0.01, MAX_PINHOLE)
        optics |= _flaws(sample_index, depth, aberration, rim_transmission)
        return cls._of("confocal", optics, voxel_size)

    @classmethod
    def two_photon(
        cls,
        na: float,
        excitation: float,
        refractive_index: float,
        voxel_size: Sequence[float] | None = None,
    ) -> Psf:
        """Return the PSF of a two-photon microscope, which detects without a pinhole.

        Parameters
        ----------
        na, refractive_index, voxel_size
            As for `widefield`.
        excitation : float
            The laser's wavelength in nanometres.
        """
        optics = _optics(na, "excitation", excitation, refractive_index)
        return cls._of("two_photon", optics, voxel_size)

    @property
    def kind(self) -> str:
        return self._state[0]

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self._state[1])

    @property
    def voxel_size(self) -> tuple[float, ...] | None:
        return self._state[2]

    @property
    def beads(self) -> tuple[Bead, ...]:
        return self._beads

    def kernel(self, voxel_size: Sequence[float] | None = None) -> Floats:
        """Return the convolution kernel: float32, of odd lengths, centred, with a sum of 1.

        A widefield PSF has no end along Z. Its kernel is the box within 18 wavelengths along Z
        and 15 along Y and X, or 8 axial widths and 24 Airy radii where those are larger. The
        light in that box is the unit of a deconvolved image.

        Parameters
        ----------
        voxel_size : (y, x) or (z, y, x), optional
            The voxels to sample it on, in micrometres; by default its own. For optics and for
            a Gaussian of one width, its length sets the number of axes.
        """
        kind, parameters, own, measured = self._state
        voxel = _checked_voxel(voxel_size) or own
        if measured is not None:
            if own is None or voxel is None:
                return measured.copy()
            steps = np.divide((own[0], *voxel)[-len(own) :], own)
            return measured.copy() if np.allclose(steps, 1) else resampled(measured, steps)
        if kind == "gaussian":
            sigma = parameters["sigma"]
            sigmas = sigma if isinstance(sigma, tuple) else (sigma,) * len(voxel or "YX")
            return trimmed(reduce(np.multiply.outer, map(_bell, sigmas)))
        sampled = self._sampled_optics(voxel)
        if len(sampled.voxel) == 2:
            return np.asarray(SampledPsf(sampled)(sampled.box)[0])
        kernel = SampledPsf(sampled)(tuple(map(min, sampled.box, _LONGEST_REACH)))
        return kernel / np.float32(kernel.sum(dtype=float))

    def _sampled_optics(self, voxel_size: Sequence[float] | None) -> SampledOptics:
        kind, parameters, own, _ = self._state
        voxel = _checked_voxel(voxel_size) or own
        if voxel is None:
            raise ValueError(
                f"A {kind} PSF needs the voxel size in micrometres. Give it voxel_size, or give "
                "the image's as spacing."
            )
        emission, excitation = (parameters.get(name) for name in ("wavelength", "excitation"))
        optics = Optics(
            parameters["na"],
            parameters["refractive_index"],
            parameters.get("sample_index", parameters["refractive_index"]),
            parameters.get("depth", 0.0),
            emission and emission / 1000,
            excitation and excitation / 1000,
            parameters.get("pinhole", 0.0),
            None if self._is_open else parameters.get("aberration", 0.0),
            parameters.get("rim_transmission", 1.0),
        )
        return SampledOptics(optics, voxel)

    @property
    def _is_open(self) -> bool:
        """Whether a stack is to tell its aberration."""
        return self.kind in ("widefield", "confocal") and not _FLAWS.keys() & self._state[1].keys()

    def _amended(self, aberration: float | None, rim_transmission: float | None) -> Psf:
        """Return the PSF with what was fitted, or with None for both, without it."""
        kind, parameters, voxel_size, _ = self._state
        found = parameters | {"aberration": aberration, "rim_transmission": rim_transmission}
        return self._of(kind, {name: v for name, v in found.items() if v is not None}, voxel_size)

    def _key(self) -> tuple[Any, ...]:
        kind, parameters, voxel_size, kernel = self._state
        stored = None if kernel is None else (kernel.shape, kernel.tobytes())
        return kind, tuple(parameters.items()), voxel_size, stored

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Psf) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        kind, parameters, voxel_size, kernel = self._state
        entries = parameters | ({"voxel_size": voxel_size} if voxel_size else {})
        words = [f"{name}={value!r}" for name, value in entries.items()]
        if kernel is None:
            return f"Psf.{kind}({', '.join(words)})"
        return f"Psf({', '.join([f'<kernel of shape {kernel.shape}>', *words])})"


def _bell(sigma: float) -> Floats:
    reach = int(4 * sigma + 0.5)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)


def _optics(na: Any, light: str, wavelength: Any, refractive_index: Any) -> dict[str, Any]:
    na = check_number("na", na, 0.01, 2)
    index = check_number("refractive_index", refractive_index, 1, 2)
    if na >= index:
        raise ValueError(f"na ({na:g}) must be below the immersion's refractive_index ({index:g}).")
    wavelength = check_number(f"{light} (nm)", wavelength, 150, 2000)
    return {"na": na, light: wavelength, "refractive_index": index}


def _flaws(*values: Any) -> dict[str, Any]:
    """Return those of `_FLAWS` that were stated."""
    pairs = zip(_FLAWS.items(), values, strict=True)
    return {name: check_number(name, v, *span) for (name, span), v in pairs if v is not None}


def _per_axis(name: str, values: Any, low: float, high: float) -> tuple[float, ...]:
    if np.ndim(values) != 1 or len(values) not in (2, 3):
        raise ValueError(f"{name} must be (y, x) or (z, y, x), not {values!r}.")
    return tuple(check_number(name, value, low, high) for value in values)


def _checked_voxel(voxel_size: Any, axes: int | None = None) -> tuple[float, ...] | None:
    if voxel_size is None:
        return None
    voxel = _per_axis("voxel_size", voxel_size, 1e-12, math.inf)
    if axes is not None and len(voxel) < axes:
        raise ValueError(f"voxel_size of a 3-D PSF must be (z, y, x), not {voxel_size!r}.")
    return voxel[-(axes or 3) :]


def _checked_array(image: Any) -> Floats:
    try:
        array = np.asarray(image)
    except (TypeError, ValueError) as error:
        raise TypeError(f"psf must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"psf must be a Psf or an array of real numbers, not {image!r:.60}.")
    if array.size == 0:
        raise ValueError(f"psf is empty: its shape is {array.shape}.")
    while array.ndim > 2 and len(array) == 1:
        array = array[0]
    if array.ndim not in (2, 3):
        raise ValueError(
            f"psf has {array.ndim} axes, with shape {array.shape}. It must be YX or ZYX; for a "
            "Gaussian width use Psf.gaussian, and for channels a list."
        )
    if not np.isfinite(array).all():
        raise ValueError("psf is not finite: it holds NaN or infinite values.")
    if array.max() <= 0:
        raise ValueError("psf is empty: it has no positive value.")
    return np.asarray(array.astype(float) / float(array.max()))
