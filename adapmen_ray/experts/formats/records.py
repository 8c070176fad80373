"""Parse Stable-Baselines3's pickles into plain records, without calling anything that they name."""

import io
import pickle
import re
from typing import Any

import numpy as np

from adapmen_ray.experts.formats.limits import Refusal

_ALLOWED = re.compile(
    r"stable_baselines3\.common\.(vec_env\.vec_normalize\.VecNormalize|running_mean_std\.RunningMeanStd)"
    r"|gym(nasium)?\.spaces\.\w+\.(Box|Discrete|MultiDiscrete|MultiBinary|Dict|Tuple)"
    r"|gym\.utils\.seeding\.RandomNumberGenerator[\w.]*"
    r"|numpy\.(dtype|ndarray|_?core\.multiarray\.(_reconstruct|scalar)|_?core\.numeric\._frombuffer|random\.[\w.]+)"
    r"|collections\.OrderedDict"
)


class _Record(dict[Any, Any]):
    """A _Record stands in for every allowed class and function, and only keeps what it is given."""

    args: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Parser(pickle.Unpickler):
    """This unpickler turns each allowed class into a plain record, and refuses any other."""

    def find_class(self, module: str, name: str) -> Any:
        if not _ALLOWED.fullmatch(f"{module}.{name}"):
            raise Refusal(f"it names {module}.{name}, which VecNormalize does not use. Give the file that SB3 saved.")
        return type(name, (_Record,), {})


def parse(data: bytes) -> Any:
    return _Parser(io.BytesIO(data)).load()


def array_in(value: Any) -> Any:
    """Return the array of floats, or the single number, that a parsed record stands for."""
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
