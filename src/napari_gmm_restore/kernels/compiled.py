"""How kernels are compiled and cached."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNELS: dict[str, Any] = {}
# Every restoration with the default method runs this kernel, and it is the slowest to compile.
_MAIN_KERNEL = "reduce_groups"
# Without numba's runtime there is no reference counting, which is half of what it would compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile on first use, serial and free of the GIL, and cache the machine code on disk.

    A kernel cannot allocate or return arrays: its caller passes them in. Called from another
    kernel, it is compiled without the costly code that unpacks Python's arguments.

    Never ``parallel=True``: beside napari's own parallel kernels it can abort the process.
    """
    compiled = _KERNELS[function.__name__] = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # if no folder is writable, each process compiles
        compiled._cache = _KernelCache(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    overload(call, jit_options=cast(Any, _OPTIONS), strict=False)(lambda *_: function)
    return cast(Function, call)


@cache
def _edition(folder: Path) -> str:
    """Digest the sources that the kernels in a folder can call: its own, and those beside this."""
    files = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class _NamedByEdition(CompileResultCacheImpl):
    """numba looks only at a function's own file, though its code holds all that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.edition = _edition(Path(inspect.getfile(function)).parent)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{self.edition}-{super().get_filename_base(fullname, abiflags)}"


class _KernelCache(FunctionCache):
    """A cache that only saves time: a run goes on if it cannot be read or written."""

    _impl_class = _NamedByEdition

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first set up its whole compiler, which takes a quarter second. Machine code
        # without numba's runtime needs none of that.
        with suppress(OSError):
            try:
                return self._load_overload(signature, context)
            except (EOFError, UnpicklingError):  # cut short, as by a power cut
                self.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            for file in Path(self.cache_path).glob("*.nb[ic]"):
                if not file.name.startswith(self._impl.edition):
                    file.unlink(missing_ok=True)
            super().save_overload(signature, compiled)


def is_compiled() -> bool:
    """Tell whether a restoration can start without compiling first."""
    folder, pattern = cache_folder(), f"{_edition(Path(__file__).parent)}-*{_MAIN_KERNEL}*.nbc"
    return bool(_main().signatures or (folder and any(folder.glob(pattern))))


def cache_folder() -> Path | None:
    """Return where the machine code is kept, if any folder is writable."""
    folder = _main().stats.cache_path
    return Path(folder) if folder else None


def _main() -> Any:
    if _MAIN_KERNEL not in _KERNELS:
        __import__(f"{__package__}.reduced")
    return _KERNELS[_MAIN_KERNEL]
