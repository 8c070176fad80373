"""Read the observation statistics that Stable-Baselines3's VecNormalize keeps outside a model.

Its files are pickles. They are parsed into plain records, and nothing that they name is called.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats import pickles
from adapmen_ray.experts.formats.limits import Refusal, check_size
from adapmen_ray.experts.formats.pickles import array_in
from adapmen_ray.students.layers import Layers, layer

# The normalising layers for each key of a Dict, or under None for the whole observation.
Statistics = dict[str | None, Layers]
Shapes = dict[str | None, tuple[int, ...] | None]

_ALLOWED = re.compile(
    r"stable_baselines3\.common\.(vec_env\.vec_normalize\.VecNormalize|running_mean_std\.RunningMeanStd)"
    r"|gym(nasium)?\.spaces\.\w+\.(Box|Discrete|MultiDiscrete|MultiBinary|Dict|Tuple)"
    r"|gym\.utils\.seeding\.RandomNumberGenerator[\w.]*"
    r"|numpy\.(dtype|ndarray|_?core\.multiarray\.(_reconstruct|scalar)|_?core\.numeric\._frombuffer|random\.[\w.]+)"
    r"|collections\.OrderedDict"
)


def read(path: Path) -> Statistics:
    try:
        check_size(path.stat().st_size)
        state = parse(path.read_bytes()).state
        if not state["norm_obs"]:
            return {}
        limits = array_in(state["epsilon"]), array_in(state["clip_obs"])
        parts = {None: state["obs_rms"]} if getattr(state["obs_rms"], "state", None) else state["obs_rms"]
        return {
            key: to_layers(array_in(each.state["mean"]), array_in(each.state["var"]), *limits)
            for key, each in parts.items()
        }
    except Refusal as refusal:
        raise AdapMenError(f"Cannot load {path}: {refusal}") from None
    except Exception as error:
        raise AdapMenError(f"Cannot load {path}: it is not a whole VecNormalize ({error!r:.200}). Check it.") from None


def of_wrapper(wrapper: Any) -> Statistics:
    if wrapper is None or not wrapper.norm_obs:
        return {}
    parts: dict[Any, Any] = wrapper.obs_rms if isinstance(wrapper.obs_rms, dict) else {None: wrapper.obs_rms}
    return {key: to_layers(each.mean, each.var, wrapper.epsilon, wrapper.clip_obs) for key, each in parts.items()}


def to_layers(mean: Any, variance: Any, epsilon: Any, limit: Any) -> Layers:
    return layer("standardize", mean, np.sqrt(variance + epsilon)), layer("clip", -limit, limit)


def shapes_of(statistics: Statistics) -> Shapes:
    return {key: layers[0].arrays[0].shape for key, layers in statistics.items()}


def fit(statistics: Statistics, shapes: Shapes) -> bool:
    return shapes_of(statistics).items() <= shapes.items()


def read_for(path: Path, shapes: Shapes) -> Statistics:
    """Read a statistics file, and raise an error if it is for observations of other shapes."""
    if not fit(statistics := read(path), shapes):
        theirs, ours = (each.get(None, each) for each in (shapes_of(statistics), shapes))
        raise AdapMenError(
            f"Cannot load {path}: it is for observations of shape {theirs}, and the model's is {ours}. Give its own."
        )
    return statistics


def parse(data: bytes) -> Any:
    """Parse one of Stable-Baselines3's pickles into plain records, without calling anything that it names."""
    return pickles.parse(data, _check_name)


def _check_name(name: str) -> None:
    if not _ALLOWED.fullmatch(name):
        raise Refusal(f"it names {name}, which VecNormalize does not use. Give the file that SB3 saved.")
