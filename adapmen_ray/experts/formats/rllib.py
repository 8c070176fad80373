"""Read the checkpoint folders of RLlib's new API stack.

Their files are pickles, and are only parsed. The module is then built from a fixed list of RLlib's own classes, with
sizes and activations that have been checked, so nothing that a file names is ever called.
"""

import contextlib
import importlib
import logging
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tree
from gymnasium import spaces

from adapmen_ray.experts.formats import pickles
from adapmen_ray.experts.formats.limits import Refusal, check_size
from adapmen_ray.experts.formats.rllib_connectors import Connector, Pipeline, pipeline_of
from adapmen_ray.experts.formats.rllib_module import RllibPolicy
from adapmen_ray.experts.model import input_width_of

_ARGUMENTS = "class_and_ctor_args.pkl"
_MODULES_FOLDER = Path("learner_group", "learner", "rl_module")
# IMPALA and MARWIL use PPO's module.
_MODULES = tuple(
    f"ray.rllib.algorithms.{name}.torch.default_{name}_torch_rl_module.Default{name.upper()}TorchRLModule"
    for name in ("ppo", "appo", "dqn", "sac", "tqc", "bc", "cql", "iql")
)
_ACTIVATIONS = ("linear", "swish", "silu", "relu", "tanh", "elu", *torch.nn.modules.activation.__all__)
_WAY_OUT = "If you trust it, write `expert = Algorithm.from_checkpoint(...)` in a file, and give expert=file.py:expert."


def read(folder: Path) -> RllibPolicy:
    """Read an algorithm's folder, or that of one module. A module inside an algorithm's folder gets its connectors."""
    own = _module_in(folder.absolute())
    is_inside = own.parent.parts[-len(_MODULES_FOLDER.parts) :] == _MODULES_FOLDER.parts
    described = _parse(own / _ARGUMENTS)
    origin, (_, options) = pickles.name_of(described["class"]), described["ctor_args_and_kwargs"]
    catalog = options.get("catalog_class")
    if origin not in _MODULES or not (catalog is None or pickles.name_of(catalog).startswith("ray.rllib.algorithms.")):
        custom = pickles.name_of(catalog) if origin in _MODULES else origin
        raise Refusal(f"its module is made by {custom}, which is not one of RLlib's default classes. {_WAY_OUT}")
    declared = pickles.space_in(options["observation_space"]), pickles.space_in(options["action_space"])
    weights = {name: pickles.array_in(each) for name, each in _parse(own / "module_state.pkl").items()}
    make = partial(_build, origin, *declared, _plain_config(options["model_config"]), weights)
    make()  # A fault then shows in the driver, at once.
    pipeline = _pipeline_in(own.parents[len(_MODULES_FOLDER.parts)], declared[1]) if is_inside else Pipeline()
    space = declared[0] if pipeline.observation_space is None else pipeline.observation_space
    return RllibPolicy(str(folder), make, input_width_of(space), pipeline)


def _parse(path: Path) -> Any:
    if not path.is_file():
        if path.with_suffix(".msgpack").is_file():
            raise Refusal(f"it was saved with msgpack, which is not read. {_WAY_OUT}")
        raise Refusal(f"it lacks {path}. Copy the whole checkpoint folder again.")
    check_size(path.stat().st_size, path.name)
    return pickles.parse(path.read_bytes())


def _module_in(folder: Path) -> Path:
    if (folder / "policies").is_dir() or (folder / "policy_state.pkl").is_file():
        raise Refusal("it is from RLlib's old API stack. Export the policy to ONNX, or wrap it in file.py:attr.")
    inside = folder / _MODULES_FOLDER if (folder / "rllib_checkpoint.json").is_file() else folder
    modules = sorted(path.parent for path in inside.glob(f"*/{_ARGUMENTS}"))
    if len(modules) > 1:
        raise Refusal(
            f"it holds {', '.join(each.name for each in modules)}. Name one module, as in expert={modules[0]}."
        )
    return modules[0] if modules else inside


def _pipeline_in(root: Path, action_space: spaces.Space[Any]) -> Pipeline:
    """Return the connectors of an algorithm's folder. One that learnt offline may have none."""
    owners = (root / "env_runner", root, root / "eval_env_runner")
    owner = next((each for each in owners if (each / "env_to_module_connector").is_dir()), None)
    if owner is None:
        return Pipeline()
    connectors, observation_spaces = [], []
    for folder in (owner / "env_to_module_connector", owner / "module_to_env_connector"):
        (space, _), options = _parse(folder / _ARGUMENTS)["ctor_args_and_kwargs"]
        observation_spaces.append(space)
        for kind, _, own in options["connectors"]:
            state = folder / pickles.name_of(kind).rpartition(".")[2] / "state.pkl"
            plain = {key: _plain(value) for key, value in own.items()}
            connectors.append(Connector(pickles.name_of(kind), plain, partial(_parse, state)))
    return pipeline_of(pickles.space_in(observation_spaces[0]), action_space, connectors)


def _plain(value: Any) -> Any:
    return pickles.array_in(value).item() if type(value).__name__ == "scalar" else value


def _plain_config(config: Any) -> dict[str, Any]:
    """Keep the sizes, switches and activations. Initialisers are left out, since RLlib would call them."""
    fields: Mapping[str, Any] = getattr(config, "state", None) or config or {}
    kept = {}
    for key, value in fields.items():
        if key.endswith("activation") and value is not None:
            name = (
                value if isinstance(value, str) else pickles.name_of(value).removeprefix("torch.nn.modules.activation.")
            )
            if name not in _ACTIVATIONS and name.lower() not in _ACTIVATIONS:
                raise Refusal(f"its activation {name} is not one of torch's. {_WAY_OUT}")
            kept[key] = name
        elif "initializer" not in key and _is_plain(value):
            kept[key] = tree.map_structure(_plain, value) if isinstance(value, list | tuple) else _plain(value)
    return kept | {"epsilon": 0.0}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(_plain(value), int | float | None) or value in ("same", "valid")


@contextlib.contextmanager
def _without_deprecations() -> Iterator[None]:
    """RLlib logs that every module is built in a deprecated way, which the user can do nothing about."""
    logger = logging.getLogger("ray._common.deprecation")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def _build(
    origin: str,
    observation_space: spaces.Space[Any],
    action_space: spaces.Space[Any],
    config: dict[str, Any],
    weights: dict[str, np.ndarray],
) -> Any:
    package, _, name = origin.rpartition(".")
    kind = getattr(importlib.import_module(package), name)
    with torch.random.fork_rng(devices=[]), _without_deprecations():
        module = kind(
            observation_space=observation_space, action_space=action_space, model_config=config, inference_only=True
        )
    if missing := module.state_dict().keys() - weights.keys():
        raise Refusal(f"it has no '{min(missing)}', which this release of RLlib expects. {_WAY_OUT}")
    needed = {name: torch.tensor(weights[name]) for name in module.state_dict()}
    if any(each.isnan().any() for each in needed.values()):
        raise Refusal("its weights hold NaN. Use an earlier checkpoint.")
    module.load_state_dict(needed)
    return module.eval()
