"""Importing MetaDrive without the libraries that this task never uses. They would slow every actor's start."""

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

# MetaDrive asks seaborn only for colours to paint cars with. It keeps the third, a green, for ours.
_PAINTS = ((0, 0.45, 0.7), (0.9, 0.62, 0), (0, 0.62, 0.45), (0.84, 0.37, 0), (0.8, 0.47, 0.65), (0.34, 0.71, 0.91))


class _Deferred:
    """Stands in for a module of functions, which the first call of one imports."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **kwargs: getattr(importlib.import_module(self._module), name)(*args, **kwargs)


@contextlib.contextmanager
def without_heavy_libraries() -> Iterator[None]:
    """Only the modules that are imported within this see the stand-ins."""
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
