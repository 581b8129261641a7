"""Compiling a loop, or loading it from Numba's cache. Importing this module imports Numba."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba

from .._math.roots import CERTAIN

_SOURCES = "backward", "blocks", "building", "equations", "kernel", "limiting"


@cache
def _digest() -> str:
    """Of all that goes into the machine code. Numba itself watches only a function's own file."""
    sources = [Path(__file__).with_name(f"{name}.py").read_bytes() for name in _SOURCES]
    return hashlib.sha256(repr((sources, CERTAIN, llvmlite.__version__)).encode()).hexdigest()[:12]


def built(function: Callable[..., None], name: str, signature: Any, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    # The name keeps each variant's machine code, and its files in the cache, apart.
    function.__name__ = function.__qualname__ = name = f"{name}_{_digest()}"
    loop = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # no folder can be written to
        loop.enable_caching()
    try:
        loop.compile(signature)
    except Exception:
        # The files may be damaged. Without them, the next process compiles afresh.
        with suppress(OSError, TypeError):
            for path in Path(loop.stats.cache_path).glob(f"*{name}*"):
                path.unlink()
        raise
    loop.disable_compile()
    return loop
