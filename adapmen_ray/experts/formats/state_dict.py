"""Read torch state dicts as tensors only, and take them apart into layers. A CleanRL DQN file is a bare state dict."""

import io
import pickle
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from adapmen_ray.experts.formats.limits import Refusal, check_size, check_unpacked_size
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.experts.recurrent import Cell
from adapmen_ray.students.layers import Layer, Layers, chain, dense, layer

_NATURE_STRIDES = {8: 4, 4: 2, 3: 1}  # By kernel size. A state dict does not hold strides.


def load_tensors(data: bytes) -> Any:
    """Load what torch.save wrote, and refuse it unless it holds only tensors and plain containers."""
    if data.startswith(b"PK"):
        check_unpacked_size(zipfile.ZipFile(io.BytesIO(data)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Refusal(
            "it holds more than tensors, and loading it could run code. Save the network's state_dict() alone."
        ) from None


class StateDict:
    """A StateDict checks the tensors of a state dict, and hands out its layers by name."""

    def __init__(self, tensors: Any) -> None:
        if not isinstance(tensors, Mapping) or not all(isinstance(value, torch.Tensor) for value in tensors.values()):
            raise Refusal("it is not a state dict. Save it with torch.save(network.state_dict(), path).")
        check_size(4 * sum(tensor.numel() for tensor in tensors.values()), "unpacked, it")
        self.arrays = {name: tensor.detach().float().cpu().numpy() for name, tensor in tensors.items()}
        self._used: set[str] = set()
        if not all(np.isfinite(array).all() for array in self.arrays.values()):
            raise Refusal("its weights hold NaN or infinity. Use an earlier checkpoint.")

    def take(self, *names: str) -> list[np.ndarray]:
        self._used.update(names)
        return [self.arrays[name] for name in names]

    def cells(self, prefix: str) -> tuple[Cell, ...]:
        """Return the layers of the LSTM or GRU at `prefix`."""
        count = len(self.prefixes(re.escape(prefix) + r"\.weight_ih_l\d+$"))
        return tuple(
            Cell(*self.take(*(f"{prefix}.{name}_l{index}" for name in Cell._fields))) for index in range(count)
        )

    def prefixes(self, pattern: str) -> list[str]:
        return sorted({match.group() for name in self.arrays if (match := re.match(pattern, name))})

    def linears(self, prefix: str) -> list[Layer]:
        """Return the dense and convolutional layers of the module or Sequential at `prefix`, in order."""
        pattern = re.compile(re.escape(prefix) + r"(?:\.(\d+))?\.weight")
        found = [(int(match[1] or 0), name) for name in self.arrays if (match := pattern.fullmatch(name))]
        return [self._linear(name.removesuffix("weight")) for _, name in sorted(found)]

    def _linear(self, prefix: str) -> Layer:
        weight, bias = self.arrays[f"{prefix}weight"], self.arrays.get(f"{prefix}bias")
        self._used |= {f"{prefix}weight", f"{prefix}bias"}
        if bias is not None and weight.ndim == 2:
            return dense(weight, bias)
        if bias is not None and weight.ndim == 4 and weight.shape[2] in _NATURE_STRIDES:
            return layer("convolution", weight, bias, _NATURE_STRIDES[weight.shape[2]])
        raise _unsupported(f"{prefix}weight")

    def check_all_used(self, unneeded: str = "$^") -> None:
        """Refuse unused weights that do not match `unneeded`. Ignoring one would silently change the network."""
        for name in self.arrays.keys() - self._used:
            if not re.search(unneeded, name):
                raise _unsupported(name)


def activated(layers: list[Layer], activation: str) -> Layers:
    return tuple(each for linear in layers for each in (linear, layer(activation)))


def _unsupported(name: str) -> Refusal:
    return Refusal(f"'{name}' is not part of a plain MLP or Nature CNN. Export it to ONNX, or wrap it in file.py:attr.")


def read_cleanrl(path: Path, saved: Any) -> Model:
    """Read a state dict that CleanRL's dqn.py or dqn_atari.py saved."""
    state = StateDict(saved)
    linears = state.linears("network")
    if not linears:
        raise Refusal("it is not a CleanRL DQN, which keeps its layers under 'network'. Wrap it in file.py:attr.")
    state.check_all_used()
    convolutions = [each for each in linears if each.kind == "convolution"]
    features = (layer("standardize", 0, 255), *activated(convolutions, "relu")) if convolutions else ()
    critic = Critic((*features, layer("flatten")), chain(linears[len(convolutions) :], "relu"))
    return Model(str(path), None, None, critics=(critic,), greedy=True, library="cleanrl", ignores_start=True)
