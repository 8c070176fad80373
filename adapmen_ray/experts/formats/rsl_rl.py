"""Read the checkpoints that the runners of rsl_rl 2 to 6 save. They name neither the activation nor the groups."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from adapmen_ray.experts.formats import configs
from adapmen_ray.experts.formats.bare_weights import ACTIVATION, BareWeights
from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.state_dict import StateDict
from adapmen_ray.students.layers import Layers, chain, layer

logger = logging.getLogger(__name__)

_ROLES = ("teacher", "actor")  # In the order in which its own distillation looks.
_ONE_MODEL = "model_state_dict"  # Versions 2 and 3 keep all their networks under this key.
_EPSILON = 1e-2  # Its normaliser adds this to the deviation.
_UNNEEDED = r"^(log_)?std$|std_param$|normalizer\.(_var|count)$|^(critic|student)(_obs_normalizer)?\.|^memory_[cs]\."
# Version 2 keeps the normaliser beside the model.
_NORMALIZERS = {"actor": "obs_norm_state_dict", "teacher": "privileged_obs_norm_state_dict"}


def wrote(saved: Any) -> bool:
    if not isinstance(saved, Mapping):
        return False
    return any(f"{role}_state_dict" in saved for role in _ROLES) or (_ONE_MODEL in saved and "infos" in saved)


def read(path: Path, saved: Mapping[str, Any]) -> BareWeights:
    role = next((role for role in _ROLES if f"{role}_state_dict" in saved), None)
    if is_new := role is not None:
        tensors, scaler, memory, mlp = saved[f"{role}_state_dict"], "obs_normalizer", "rnn.rnn", "mlp"
    else:
        role = "teacher" if any(name.startswith("teacher.") for name in saved[_ONE_MODEL]) else "actor"
        scaler, memory, mlp = f"{role}_obs_normalizer", f"memory_{role[0]}.rnn", role
        beside = {f"{scaler}.{name}": each for name, each in saved.get(_NORMALIZERS[role], {}).items()}
        tensors = {**saved[_ONE_MODEL], **beside}
    if role == "teacher":
        logger.info("%s is from a distillation, so its teacher is the expert.", path)
    state, normalizer = StateDict(tensors), Layers()
    if f"{scaler}._mean" in state.arrays:
        mean, deviation = state.take(f"{scaler}._mean", f"{scaler}._std")
        normalizer = (layer("standardize", mean, deviation + _EPSILON),)
    if not (linears := state.linears(mlp)):
        raise Refusal(f"it has no layers under '{mlp}'. Export it to ONNX, or give the live policy.")
    policy = BareWeights(
        str(path),
        normalizer,
        state.cells(memory),
        chain(linears, ACTIVATION.kind),
        # From version 5, a Beta policy's file looks like that of a Gaussian whose deviation depends on the state.
        rival_output="beta" if is_new else None,
        may_give_spread=not state.prefixes(r"(log_)?std$|.*std_param$"),
    )
    if "distribution.range_scale" in state.arrays:
        stretch = layer("rescale", *state.take("distribution.range_scale", "distribution.range_offset"))
        policy = replace(policy, output="tanh", ending=(stretch,))
    if isinstance(step := configs.at(saved, "infos", "env_state", "common_step_counter"), int):  # mjlab saves this.
        policy = replace(policy, curriculum_step=step)
    state.check_all_used(_UNNEEDED)
    return _with_config(policy, configs.of_agent(path), str(role))


def _with_config(policy: BareWeights, config: Mapping[str, Any], role: str) -> BareWeights:
    """Fill in what the runner's configuration says. Up to version 3, it has one section for all the networks."""
    own = next((each for key in (role, "policy") if configs.at(each := config.get(key), "activation")), None)
    if own is None:
        return policy
    policy = replace(policy, activation=str(own["activation"]))
    groups = configs.at(config, "obs_groups", role) or (role == "actor" and configs.at(config, "obs_groups", "policy"))
    if isinstance(groups, list):
        policy = replace(policy, groups=tuple(map(str, groups)))
    if "Beta" in str(configs.at(own, "distribution_cfg", "class_name")):
        low, high = configs.at(own, "distribution_cfg", "action_range") or (-1, 1)
        policy = replace(policy, output="beta", ending=(layer("rescale", (high - low) / 2, (high + low) / 2),))
    elif policy.output is None:
        policy = replace(policy, output="linear")
    if isinstance(limit := config.get("clip_actions"), int | float) and not isinstance(limit, bool):
        policy = replace(policy, ending=(*policy.ending, layer("clip", -limit, limit)))
    return policy
