"""Carrying a worker's warnings back to the caller of a run."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from uuid import uuid4

Said = list[tuple[str, type[Warning]]]
_INTERPRETER = uuid4()  # a fork inherits it, and another machine may have the same process number
_lock = Lock()  # catch_warnings is for one thread at a time


def process() -> object:
    return _INTERPRETER, os.getpid()


@contextmanager
def others(said: Said, caller: object) -> Iterator[None]:
    """Add the warnings of the user's own code to the list, unless in the ``caller``'s process."""
    if caller == process():
        yield
        return
    with _lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        yield
    for warning in caught:
        named = (c for c in warning.category.__mro__ if "<locals>" not in c.__qualname__)
        said.append((str(warning.message), next(named)))  # a pickle needs a class with a name
