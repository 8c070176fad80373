"""The observation statistics in a vecnormalize.pkl. The file is parsed, and nothing that it names is called."""

import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.limits import Refusal, check_size
from adapmen_ray.experts.layers import Layers, layer

_ALLOWED = re.compile(
    r"stable_baselines3\.common\.(vec_env\.vec_normalize\.VecNormalize|running_mean_std\.RunningMeanStd)"
    r"|gym(nasium)?\.spaces\.\w+\.(Box|Discrete|MultiDiscrete|MultiBinary|Dict|Tuple)"
    r"|gym\.utils\.seeding\.RandomNumberGenerator[\w.]*"
    r"|numpy\.(dtype|ndarray|_?core\.multiarray\.(_reconstruct|scalar)|_?core\.numeric\._frombuffer|random\.[\w.]+)"
    r"|collections\.OrderedDict"
)


class _Record(dict[Any, Any]):
    """Stands in for every allowed class and function, and only keeps what it is given."""

    args: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Parser(pickle.Unpickler):
    """Turns each allowed class into a plain record."""

    def find_class(self, module: str, name: str) -> Any:
        if not _ALLOWED.fullmatch(f"{module}.{name}"):
            raise Refusal(f"it names {module}.{name}, which VecNormalize does not use. Give the file that SB3 saved.")
        return type(name, (_Record,), {})


def find_beside(model: Path) -> Path | None:
    """RL Zoo puts it in a folder named after the environment, which is also the name of its final zip."""
    found = [path for path in (model.with_suffix(""), model.parent) if (path / "vecnormalize.pkl").is_file()]
    if not found and re.fullmatch(r"best_model|rl_model_\d+_steps", model.stem):
        found = [path.parent for path in model.parent.glob("*/vecnormalize.pkl")]
        if len(found) > 1:
            raise Refusal("several folders beside it hold a vecnormalize.pkl. Name one with expert_vecnormalize.")
    return found[0] / "vecnormalize.pkl" if found else None


def read(path: Path, shape: tuple[int, ...] | None) -> Layers:
    try:
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            state = _Parser(file).load().state
        if not state["norm_obs"]:
            return ()
        mean, variance = (_array(state["obs_rms"].state[name]) for name in ("mean", "var"))
        if mean.shape != shape:
            raise Refusal(f"it is for observations of shape {mean.shape}, and the model's is {shape}. Give its own.")
        return to_layers(mean, variance, _array(state["epsilon"]), _array(state["clip_obs"]))
    except Refusal as refusal:
        raise AdapMenError(f"Cannot load {path}: {refusal}") from None
    except Exception as error:
        raise AdapMenError(f"Cannot load {path}: it is not a whole VecNormalize ({error!r:.200}). Check it.") from None


def to_layers(mean: Any, variance: Any, epsilon: Any, limit: Any) -> Layers:
    return layer("standardize", mean, np.sqrt(variance + epsilon)), layer("clip", -limit, limit)


def _array(value: Any) -> Any:
    match type(value).__name__:
        case "_reconstruct":
            _, shape, dtype, fortran, data = value.state
        case "_frombuffer":
            data, dtype, shape, order = value.args
            fortran = order == "F"
        case "scalar":
            (dtype, data), shape, fortran = value.args, (), False
        case _:
            return float(value)
    code = {"f4": "f4", "f8": "f8"}[dtype.args[0]]
    return np.frombuffer(data, (">" if dtype.state[1] == ">" else "<") + code).reshape(
        shape, order="F" if fortran else "C"
    )
