"""Keep Python's garbage collector away from imports."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def making_lasting_objects() -> Iterator[None]:
    """Freeze what is made within this, or the collector would go through a library's objects again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
