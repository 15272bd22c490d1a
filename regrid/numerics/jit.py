"""How every hot loop is compiled: without the GIL, without threads, and cached on disk.

This is the only module that uses undocumented Numba settings: the option ``_nrt``,
``config.CACHE_DIR`` after start-up, and the loader of a function's ``_cache``.
"""

import getpass
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN marks dead data, so the fast-math flags that assume finite numbers stay off.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}
# Without Numba's run time, code can make no array, and counts no references to those it is given.
_LEAN: dict[str, Any] = _OPTIONS | {"_nrt": False}
_INLINED: dict[str, Any] = _LEAN | {"forceinline": True, "no_cpython_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function at its first call, and keep the machine code for later runs."""
    return _cached(function, _OPTIONS)


def lean(function: Function) -> Function:
    """Compile, without reference counts, a function that neither makes nor returns an array.

    Counting references takes atomic updates, and each of those waits for all streamed stores.
    """
    dispatcher = _cached(function, _LEAN)
    _load_without_compiler(getattr(dispatcher, "_cache", None))
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile a small, lean function into each compiled function that calls it."""
    return cast(Function, numba.njit(**_INLINED)(function))


def _cached(function: Function, options: dict[str, Any]) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home folder can be written.
        folder = _private_temporary_folder()
    if folder is None:
        return cast(Function, numba.njit(**options)(function))
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    return cast(Function, numba.njit(cache=True, **options)(function))


def _load_without_compiler(cache: Any) -> None:
    """Keep a cache from importing Numba's whole library before it loads machine code.

    That takes a sixth of a small job's time, and lean code calls none of it.
    """
    if not hasattr(cache, "_load_overload"):
        return

    def load(*arguments: object) -> object:
        try:
            return cache._load_overload(*arguments)
        except PermissionError:  # On Windows, while another process writes the cache.
            return None

    cache.load_overload = load


def _private_temporary_folder() -> Path | None:
    """A cache folder that no other user can write to, since cached code is run."""
    try:
        user = getpass.getuser()
        folder = Path(tempfile.gettempdir(), f"seismic-regrid-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        private = not folder.is_symlink() and not folder.stat().st_mode & 0o077
        return folder if private and folder.owner() == user else None
    except (OSError, KeyError, NotImplementedError):
        return None
