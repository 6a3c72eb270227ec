"""A mixture of clean patches, and its file format."""

from __future__ import annotations

import io
import math
import zipfile
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ..learned import files
from ..support.arrays import Array, Floats
from ..support.parameters import MAX_COMPONENTS, MAX_PATCH_SIZE
from ..support.storage import AnyPath, read_bytes, write_bytes

VERSION = 1
MAX_PRIOR_BYTES = 80 * 2**20  # Choice: the most components of the largest patches take 63 MiB.
_LARGEST_COVARIANCE = 1e12  # Choice: float32 can still square it.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, KeyError, ValueError)


@dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """A Gaussian mixture of clean, square patches less their means, for `PgLr`.

    Make one with `learn_prior`. Intensities are on a scale where an image spans about 0 to 255.

    Parameters
    ----------
    weights : (components,) array
        Positive, and adding up to 1.
    covariances : (components, patch_size**2, patch_size**2) array
        Of zero-mean Gaussians over patches in row-major order. Both are kept as read-only float32.

    Examples
    --------
    >>> Prior([0.5, 0.5], [np.eye(9), 100 * np.eye(9)])
    <Prior of 2 components, 3 x 3 patches>
    """

    weights: Floats
    covariances: Floats

    def __post_init__(self) -> None:
        with np.errstate(over="ignore"):
            weights, covariances = (
                np.array(a, np.float32) for a in (self.weights, self.covariances)
            )
        _check_shapes(weights, covariances)
        if not np.all((weights > 0) & (weights <= 1)) or abs(weights.sum() - 1) > 1e-3:
            raise ValueError("weights must be positive and add up to 1.")
        if not np.all(abs(covariances) <= _LARGEST_COVARIANCE):
            raise ValueError(f"covariances must be finite and at most {_LARGEST_COVARIANCE:g}.")
        rounding = 1e-5 * np.trace(covariances, axis1=1, axis2=2)
        mirrored = covariances.transpose(0, 2, 1)
        lopsided = abs(covariances - mirrored).max(axis=(1, 2)) > rounding
        if np.any(lopsided | (np.linalg.eigvalsh(covariances)[:, 0] < -rounding)):
            raise ValueError("covariances must be symmetric and positive semi-definite.")
        for name, array in (("weights", weights), ("covariances", (covariances + mirrored) / 2)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def patch_size(self) -> int:
        """The side of a patch, in pixels."""
        return math.isqrt(self.covariances.shape[1])

    @property
    def components(self) -> int:
        """The number of Gaussians."""
        return len(self.weights)

    def save(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Write the prior as a versioned ``.npz`` file, without pickle.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Replace an existing file, which is otherwise an error.
        """
        write_bytes(path, prior_to_bytes(self), overwrite=overwrite)

    @classmethod
    def load(cls, path: AnyPath) -> Prior:
        """Read and check a file written by `save`.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Prior
            Equal to the one that was saved.
        """
        return prior_from_bytes(read_bytes(path, MAX_PRIOR_BYTES, "a prior"), str(path))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Prior)
            and np.array_equal(self.weights, other.weights)
            and np.array_equal(self.covariances, other.covariances)
        )

    def __hash__(self) -> int:
        return hash(self.weights.tobytes())

    def __repr__(self) -> str:
        side = self.patch_size
        return f"<Prior of {self.components} components, {side} x {side} patches>"


def _check_shapes(weights: Array, covariances: Array) -> None:
    if weights.ndim != 1 or not 1 <= len(weights) <= MAX_COMPONENTS:
        raise ValueError(f"weights must list 1 to {MAX_COMPONENTS} numbers, not {weights.shape}.")
    sizes = (side**2 for side in range(2, MAX_PATCH_SIZE + 1))
    if covariances.shape not in ((len(weights), size, size) for size in sizes):
        raise ValueError(
            f"covariances must have shape ({len(weights)}, n * n, n * n) for a patch size n from "
            f"2 to {MAX_PATCH_SIZE}, not {covariances.shape}."
        )


def default_prior() -> Prior:
    """Return the shipped prior, which training/prior.py makes."""
    return _prior_at(files.path_of("prior"))


@cache
def _prior_at(path: Path) -> Prior:
    return prior_from_bytes(path.read_bytes())


def prior_to_bytes(prior: Prior) -> bytes:
    """Return the content of a prior's file; each covariance is stored as its upper triangle."""
    rows, columns = np.triu_indices(prior.patch_size**2)
    content = io.BytesIO()
    triangles = np.ascontiguousarray(prior.covariances[:, rows, columns])
    np.savez(content, version=VERSION, weights=prior.weights, triangles=triangles)
    return content.getvalue()


def prior_from_bytes(content: bytes, name: str = "The data") -> Prior:
    """Check and decode the content of a prior's file, which ``name`` describes."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            version = _read_member(archive, "version").item()
            if version == VERSION:
                return _unpack(_read_member(archive, "weights"), _read_member(archive, "triangles"))
    except _DAMAGE as error:
        raise ValueError(
            f"{name} is not a usable prior ({error}). Choose a file saved by Prior.save, the "
            "Learn prior widget or `gmm-restore learn-prior`."
        ) from error
    raise ValueError(
        f"{name} is a prior of version {version}, and this release reads version {VERSION}. "
        "Upgrade napari-gmm-restore."
    )


def _read_member(archive: zipfile.ZipFile, name: str) -> Array:
    """Read numbers, checking the header first: `numpy.load` allocates whatever it claims."""
    with archive.open(f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "iuf":
            raise ValueError(f"{name} must hold numbers")
        if math.prod(shape) * dtype.itemsize > MAX_PRIOR_BYTES:
            raise ValueError(f"{name} is over the limit of {MAX_PRIOR_BYTES // 2**20} MiB")
        member.seek(0)
        return np.asarray(np.lib.format.read_array(member, allow_pickle=False))


def _unpack(weights: Array, triangles: Array) -> Prior:
    size = math.isqrt(2 * triangles.shape[-1]) if triangles.ndim == 2 else 0
    if triangles.shape != (weights.size, size * (size + 1) // 2):
        raise ValueError(f"triangles has the wrong shape, {triangles.shape}")
    _check_shapes(weights, np.broadcast_to(0, (weights.size, size, size)))
    rows, columns = np.triu_indices(size)
    covariances = np.empty((weights.size, size, size), triangles.dtype)
    covariances[:, rows, columns] = covariances[:, columns, rows] = triangles
    return Prior(weights, covariances)
