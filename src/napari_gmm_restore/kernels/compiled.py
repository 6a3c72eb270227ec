"""How kernels are compiled and cached."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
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
    try:
        compiled = njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        compiled = njit(nogil=True, **_OPTIONS)(function)
    _KERNELS[function.__name__] = compiled
    _load_directly(compiled)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    overload(call, jit_options=cast(Any, _OPTIONS), strict=False)(lambda *_: function)
    return cast(Function, call)


def _load_directly(compiled: Any) -> None:
    """Before it reads its cache, numba sets up its whole compiler, which takes a quarter second.

    Machine code without numba's runtime needs none of that. A numba that differs keeps its way.
    """
    cache: Any = getattr(compiled, "_cache", None)

    def load(signature: Any, context: Any) -> Any:
        with suppress(OSError):
            return cache._load_overload(signature, context)

    if hasattr(cache, "_load_overload"):
        cache.load_overload = load


def is_compiled() -> bool:
    """Tell whether a restoration can start without compiling first."""
    folder = cache_folder()
    return bool(_main().signatures or (folder and any(folder.glob(f"*{_MAIN_KERNEL}*.nbi"))))


def cache_folder() -> Path | None:
    """Return where the machine code is kept, if any folder is writable."""
    folder = _main().stats.cache_path
    return Path(folder) if folder else None


def _main() -> Any:
    if _MAIN_KERNEL not in _KERNELS:
        __import__(f"{__package__}.reduced")
    return _KERNELS[_MAIN_KERNEL]
