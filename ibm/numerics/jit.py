"""Compilation settings, and a disk cache that any edit to the package invalidates."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core.types import unliteral

from ibm import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])
signed = cast(Callable[[Any], int], np.int64)  # an unsigned number mixed with a signed one would become a float


def _cache_directory() -> str | None:
    """A folder named after the source, because Numba's own key misses edits to the functions that one calls."""
    root = os.environ.get("ECOLIMIT_CACHE") or platformdirs.user_cache_dir("ecolimit")
    directory = Path(root, source_digest())
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return None
    return str(directory)


_CACHE = _cache_directory()
# Kernels never allocate, so they need no reference counts. Of fast-math they take only what keeps NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "forceinline": False,
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def _compile(function: Function, **options: Any) -> Function:
    compiled: Any = numba.njit(**(_OPTIONS | options))(function)
    template = compiled.get_call_template

    def call_from_kernel(arguments: Any, keywords: Any) -> Any:
        """Keep compilation short: one version for all constants, and one copy for all callers."""
        found = template(tuple(map(unliteral, arguments)), keywords)
        if not options.get("forceinline"):
            for version in compiled.overloads.values():
                version.library.get_function(version.fndesc.mangled_name).add_function_attribute("noinline")
        return found

    compiled.get_call_template = call_from_kernel
    return cast(Function, compiled)


def entry(function: Function) -> Function:
    """A kernel that only Python calls. It is cached on disk with everything that it calls."""
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = _CACHE or previous  # type: ignore[attr-defined]
    try:
        return _compile(function, cache=_CACHE is not None)
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def kernel(function: Function) -> Function:
    """A function that only other kernels call."""
    return _compile(function, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """A kernel that becomes part of its caller's loop."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def comparing(function: Function) -> Function:
    """A kernel for values that are never NaN, whose minima and maxima then vectorise."""
    return _compile(function, no_cpython_wrapper=True, fastmath={"nnan", "nsz"})


def summing(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise."""
    return _compile(function, no_cpython_wrapper=True, fastmath={"contract", "reassoc"})
