"""This module lets MetaDrive be imported without torch, Matplotlib, seaborn and SciPy's interpolation.

MetaDrive imports them all, although this task uses none, and it has no option to leave them out. They would cost each
actor over 3 s and 300 MB, so stand-ins take their places in `sys.modules` during the import.
"""

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

# MetaDrive asks seaborn only for colours to paint cars with. It keeps the third, a green, for ours.
_PAINTS = ((0, 0.45, 0.7), (0.9, 0.62, 0), (0, 0.62, 0.45), (0.84, 0.37, 0), (0.8, 0.47, 0.65), (0.34, 0.71, 0.91))


class _Deferred:
    """This stands in for a module of functions, and imports the real module when one of them is called."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **kwargs: getattr(importlib.import_module(self._module), name)(*args, **kwargs)


@contextlib.contextmanager
def without_heavy_libraries() -> Iterator[None]:
    """Give the stand-ins to the modules that are imported within this context. Later imports get the real ones."""
    pyplot = _Deferred("matplotlib.pyplot")
    stand_ins: dict[str, Any] = {
        "metadrive.examples": _Deferred("metadrive.examples"),  # It imports torch.
        "scipy.interpolate": _Deferred("scipy.interpolate"),
        "matplotlib": SimpleNamespace(pyplot=pyplot),
        "matplotlib.pyplot": pyplot,
        "seaborn": SimpleNamespace(color_palette=lambda _: list(_PAINTS)),
    }
    placed = {name: each for name, each in stand_ins.items() if name not in sys.modules}
    sys.modules.update(placed)
    try:
        yield
    finally:
        for name in placed:
            del sys.modules[name]
