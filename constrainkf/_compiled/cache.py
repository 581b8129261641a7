"""Compiling a loop, or loading it from Numba's cache. Importing this module imports Numba."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import llvmlite
import numba
from numba.extending import register_jitable

from .._errors import NotCached

Function = TypeVar("Function", bound=Callable[..., object])


@cache
def _digest() -> str:
    """Of all that goes into the machine code. Numba itself watches only a function's own file."""
    package = Path(__file__).parent.parent  # the whole of it, since constants are imported
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    return hashlib.sha256(repr((sources, llvmlite.__version__)).encode()).hexdigest()[:12]


def specialized(function: Function) -> Function:
    """The closure, renamed for the source and for every number and text that it has captured.

    Numba names machine code after the function and a counter that restarts in each process. Two
    closures of one name, loaded from the cache, would be linked to the same code.
    """
    captured = (cell.cell_contents for cell in function.__closure__ or ())
    numbers = [str(value) for value in captured if isinstance(value, int | str)]
    function.__name__ = function.__qualname__ = "_".join([function.__name__, *numbers, _digest()])
    return function


def inner(function: Function) -> Function:
    """Let compiled code call this closure."""
    shared(specialized(function))
    return function


def shared(*functions: Callable[..., object]) -> None:
    """Let compiled code call these functions, which allocate nothing."""
    for function in functions:
        register_jitable(_nrt=False, error_model="numpy", forceinline=True)(function)


def built(
    function: Callable[..., None], signature: object, compiles: bool, **options: object
) -> Callable[..., None]:
    """The compiled function. Unless it ``compiles``, one that is not cached is ``NotCached``."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    loop = numba.njit(nogil=True, error_model="numpy", **options)(specialized(function))
    with suppress(RuntimeError):  # no folder can be written to
        loop.enable_caching()
    folder, pattern = loop.stats.cache_path, f"*{function.__name__}*"
    files = [*Path(folder).glob(pattern)] if folder else []
    if not (files or compiles):
        raise NotCached
    try:
        loop.compile(signature)
    except Exception:
        # The files may be damaged. Without them, the next process compiles afresh.
        with suppress(OSError):
            for path in files:
                path.unlink()
        raise
    loop.disable_compile()
    return cast("Callable[..., None]", loop)
