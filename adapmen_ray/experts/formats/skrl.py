"""Read the checkpoints of skrl's torch agents.

A model there is the user's own class, so its file shows the order of the layers, but not what lies between them.
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray import findings
from adapmen_ray.experts.formats import configs
from adapmen_ray.experts.formats.bare_weights import ACTIVATION, KNOWN_ACTIVATIONS, BareWeights
from adapmen_ray.experts.formats.limits import Refusal, check_size
from adapmen_ray.experts.formats.state_dict import StateDict, load_tensors
from adapmen_ray.students.layers import Layer, Layers, dense, layer

logger = logging.getLogger(__name__)

_ACTORS = ("policy", "q_network")
_OF_OBSERVATIONS, _OF_STATES = "observation_preprocessor", "state_preprocessor"
_ONLY_IN_VERSION_1 = {"amp_state_preprocessor", "shared_state_preprocessor"}
_ONE_MODULE = re.compile(r"(best_)?(policy|q_network)(_[\d_-]+)?")  # A file that `store_separately` writes.
_VALUE_HEAD = r"^(value|critic|vf)[^.]*\."
_WAY_OUT = "Export it to ONNX, or wrap it in file.py:attr."
_CLIP, _EPSILON = 5.0, 1e-8  # RunningStandardScaler's defaults.
_OUTPUTS = {"ACTIONS": "linear", "tanh(ACTIONS)": "tanh"}


def wrote(saved: Any) -> bool:
    if not isinstance(saved, Mapping):
        return False
    return _is_an_agent(saved) or any(map(_is_an_agent, saved.values())) or _is_one_module(saved)


def _is_an_agent(saved: Any) -> bool:
    return isinstance(saved, Mapping) and any(isinstance(saved.get(name), Mapping) for name in _ACTORS)


def _is_one_module(saved: Mapping[Any, Any]) -> bool:
    return any(name == "log_std_parameter" or "_container." in str(name) for name in saved)


def read(path: Path, saved: Mapping[str, Any]) -> BareWeights:
    agent = _agent_in(path, saved)
    role = next(name for name in _ACTORS if name in agent)
    config, state = configs.of_agent(path), StateDict(agent[role])
    memories = state.prefixes(r".*(?=\.weight_ih_l0$)")
    cells = state.cells(memories[0]) if memories else ()
    body = _body(state)
    state.check_all_used(rf"log_std|{_VALUE_HEAD}")
    if cells and not next(name for name in state.arrays if "weight" in name).startswith(memories[0]):
        raise Refusal(f"its memory is not its first layer. {_WAY_OUT}")
    # In skrl's own examples, the off-policy agents end with a tanh, and the on-policy ones mostly do not.
    rival = None if "value" in agent else "tanh"
    policy = BareWeights(str(path), (), cells, body, rival_output=rival, is_a_q=role == "q_network")
    normalizer = _scaler(path, agent, role, policy.input_width, config)
    has_spread_apart = bool(state.prefixes(".*log_std"))
    # A model of one's own gets a Dict flattened, whereas an instantiated one picks its keys in an order of its own.
    sorts_keys = not state.prefixes(r".*_container\.")
    policy = replace(policy, normalizer=normalizer, sorts_keys=sorts_keys, may_give_spread=not has_spread_apart)
    return _with_config(policy, configs.at(config, "models", role))


def _agent_in(path: Path, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the modules of the one agent, which may each lie in a file of their own."""
    if _is_an_agent(saved):
        return saved
    if agents := {name: each for name, each in saved.items() if _is_an_agent(each)}:
        if len(agents) > 1:
            raise Refusal(
                f"it holds the agents {', '.join(map(str, agents))}. Save one with "
                f"torch.save(torch.load(path)[{next(iter(agents))!r}], other_path)."
            )
        return next(iter(agents.values()))
    if not (parts := _ONE_MODULE.fullmatch(path.stem)):
        raise Refusal("it is one skrl model, without the agent's preprocessor. Give the file that agent.save() writes.")
    agent = {parts[2]: saved}
    for name in (_OF_OBSERVATIONS, _OF_STATES, "value"):
        if (beside := path.with_stem(f"{parts[1] or ''}{name}{parts[3] or ''}")).is_file():
            check_size(beside.stat().st_size, beside.name)
            agent[name] = load_tensors(beside.read_bytes())
    return agent


def _body(state: StateDict) -> Layers:
    """Return the policy's dense layers, in the order in which the model declared them."""
    names = [name.removesuffix(".weight") for name in state.arrays if name.endswith(".weight")]
    names = [name for name in names if not re.search(rf"log_std|{_VALUE_HEAD}", f"{name}.")]
    linears = [_dense(state, name) for name in names]
    is_a_chain = all(len(one.arrays[1]) == len(other.arrays[0]) for one, other in pairwise(linears))
    if not linears or not is_a_chain:
        raise Refusal(f"its policy is not one chain of dense layers. {_WAY_OUT}")
    layers = linears[:1]
    for (one, other), linear in zip(pairwise(names), linears[1:], strict=True):
        # skrl's model instantiators build each container as a Sequential, so its numbers show where no activation is.
        place = re.fullmatch(r"(.*_container\.)(\d+)", one)
        is_adjacent = place is not None and other == f"{place[1]}{int(place[2]) + 1}"
        layers += [linear] if is_adjacent else [ACTIVATION, linear]
    return tuple(layers)


def _dense(state: StateDict, name: str) -> Layer:
    (weight,) = state.take(f"{name}.weight")
    if weight.ndim != 2:
        raise Refusal(f"'{name}' is not a dense layer, and the file does not say how it is used. {_WAY_OUT}")
    return dense(weight, *(state.take(f"{name}.bias") if f"{name}.bias" in state.arrays else [np.zeros(len(weight))]))


def _scaler(path: Path, agent: Mapping[str, Any], role: str, width: int, config: Mapping[str, Any]) -> Layers:
    name = _scaler_name(path, agent, role, width, config)
    if name not in agent:
        return ()
    state = StateDict(agent[name]).arrays
    if not {"running_mean", "running_variance"} <= state.keys():
        raise Refusal(f"its {name} is not a RunningStandardScaler. {_WAY_OUT}")
    mean, variance = state["running_mean"], state["running_variance"]
    if mean.size != width:
        raise Refusal(f"its scaler takes {mean.size} numbers, and its policy {width}. {_WAY_OUT}")
    settings = configs.at(config, "agent") or {}
    # Version 2's Runner takes a configuration of version 1, and gives the scaler its new name.
    is_renamed = _OF_STATES in settings and _OF_OBSERVATIONS not in settings
    options = settings.get(f"{_OF_STATES if is_renamed else name}_kwargs") or {}
    limit, epsilon = float(options.get("clip_threshold", _CLIP)), float(options.get("epsilon", _EPSILON))
    return layer("standardize", mean, np.sqrt(variance) + epsilon), layer("clip", -limit, limit)


def _scaler_name(path: Path, agent: Mapping[str, Any], role: str, width: int, config: Mapping[str, Any]) -> str:
    """Return the name that the policy's scaler has, if it has one.

    In version 1 that is the state's. Version 2 keeps the state apart from the observation, mostly for the critic.
    A file does not state its version.
    """
    settings, networks = configs.at(config, "agent") or {}, configs.at(config, "models", role, "network")
    if _OF_OBSERVATIONS in agent or _OF_OBSERVATIONS in settings:
        reads_states = isinstance(networks, list) and str(networks[0]["input"]) == "STATES"
        return _OF_STATES if reads_states and _OF_OBSERVATIONS in settings else _OF_OBSERVATIONS
    if _OF_STATES not in agent or _OF_STATES in settings or agent.keys() & _ONLY_IN_VERSION_1:
        return _OF_STATES
    scaler = StateDict(agent[_OF_STATES]).arrays
    if scaler.get("current_count") == 1:  # It has seen nothing, as in version 2 where the environment has no state.
        return _OF_OBSERVATIONS
    remedy = (
        f"Say which in {configs.agent_file(path)}. Write `agent: {{{_OF_STATES}: RunningStandardScaler}}` there if it "
        f"is the policy's, or `agent: {{{_OF_OBSERVATIONS}: null}}` if it is the critic's."
    )
    if "running_mean" in scaler and (size := scaler["running_mean"].size) != width:
        findings.warn(
            "model-statistics",
            f"The {_OF_STATES} in {path} takes {size} numbers and the policy {width}, so it is taken to be the "
            f"critic's, as in skrl 2, and is left out. {remedy}",
        )
        return _OF_OBSERVATIONS
    # A Q network has no critic, and a value that is one layer on the policy's features has no input of its own.
    if role == "q_network" or sum(bool(re.search(rf"{_VALUE_HEAD}.*weight", name)) for name in agent[role]) == 1:
        return _OF_STATES
    raise Refusal(
        f"its {_OF_STATES} is the policy's in skrl 1 and the critic's in skrl 2, whose files look alike. {remedy}"
    )


def _with_config(policy: BareWeights, model: Any) -> BareWeights:
    """Fill in what the configuration of skrl's Runner says about the model."""
    networks, output = configs.at(model, "network"), str(configs.at(model, "output")).replace(" ", "")
    if not isinstance(networks, list):
        if policy.rival_output is None:
            logger.info("%s is read as having no activation on its output. If it has, set expert_output.", policy.name)
        return policy
    named: list[str] = []
    for network in networks:
        if str(network["input"]) not in ("STATES", "OBSERVATIONS", *(each["name"] for each in networks)):
            raise Refusal(f"its policy's input is {network['input']}, and not the whole observation. {_WAY_OUT}")
        listed = network.get("activations") or [""]
        listed = [listed] if isinstance(listed, str) else listed
        named += listed * len(network["layers"]) if len(listed) == 1 else listed
    linears = [each for each in policy.body if each.kind == "dense"]
    if len(named) != len(linears) - ("ACTIONS" in output):
        raise Refusal("params/agent.yaml describes another network. Remove that file, or copy the right one.")
    if unknown := {name for name in named if name and name.lower() not in KNOWN_ACTIVATIONS}:
        raise Refusal(f"its activation {unknown.pop()} is not supported. {_WAY_OUT}")
    body, usual = [], next(filter(None, named), None)  # expert_activation may still replace the usual one.
    for linear, name in zip(linears, [*named, ""], strict=False):
        body += [linear, ACTIVATION if name == usual else layer(KNOWN_ACTIVATIONS[name.lower()])] if name else [linear]
    scaled = re.fullmatch(r"(?:([\d.]+)\*)?(.*?)(?:\*([\d.]+))?", output)
    assert scaled is not None
    is_supported = scaled[2] in _OUTPUTS if "ACTIONS" in output else output == networks[-1]["name"]
    if not is_supported:
        raise Refusal(f"its output {output} is not supported. {_WAY_OUT}")
    factor = layer("rescale", float(scaled[1] or 1) * float(scaled[3] or 1), 0)
    last = _OUTPUTS.get(scaled[2], "linear")
    return replace(policy, body=tuple(body), activation=usual, output=last, ending=(factor,))
