"""Keeping Python's garbage collector away from imports."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def making_lasting_objects() -> Iterator[None]:
    """The collector would go through a library's objects again and again: during its import, later, and at the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
