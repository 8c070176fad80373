"""Train a small student from an expert, with few labels and few crashes, on Ray."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from adapmen_ray.errors import AdapMenError as AdapMenError
from adapmen_ray.plugins import metadrive as _metadrive
from adapmen_ray.plugins import planner as _planner

if TYPE_CHECKING:
    from adapmen_ray.core.asking import AskRule as AskRule
    from adapmen_ray.core.gate import Gate as Gate
    from adapmen_ray.core.messages import Decision as Decision
    from adapmen_ray.core.method import Method as Method
    from adapmen_ray.core.plan import Plan as Plan
    from adapmen_ray.core.trainer import Trainer as Trainer
    from adapmen_ray.rllib.algorithm import AdapMen as AdapMen
    from adapmen_ray.rllib.config import AdapMenConfig as AdapMenConfig
    from adapmen_ray.runs.student_file import load_student as load_student
    from adapmen_ray.whole_run import train as train

__version__ = "0.1.0"
_LAZY = {
    "AdapMen": "rllib.algorithm",
    "AdapMenConfig": "rllib.config",
    "AskRule": "core.asking",
    "Decision": "core.messages",
    "Gate": "core.gate",
    "Method": "core.method",
    "Plan": "core.plan",
    "Trainer": "core.trainer",
    "load_student": "runs.student_file",
    "train": "whole_run",
}
__all__ = ["AdapMenError", "register"]
__all__ += _LAZY


def register() -> None:
    """Register the Gymnasium ids and the Tune name "AdapMen". This imports RLlib, which takes seconds."""
    from ray.tune.registry import register_trainable

    from adapmen_ray.rllib.algorithm import AdapMen as AdapMen

    _metadrive.register()
    _planner.register()
    register_trainable("AdapMen", AdapMen)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _LAZY[name].startswith("rllib"):
        register()
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


_metadrive.register()
_planner.register()
if "ray.tune" in sys.modules:
    register()
