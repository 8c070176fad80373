"""Stable-Baselines3 and sb3-contrib zips. Every pickled field of their `data` has readable siblings, which suffice."""

import io
import json
import logging
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.formats import vecnormalize
from adapmen_ray.experts.formats.limits import Refusal, check_unpacked_size
from adapmen_ray.experts.formats.state_dict import StateDict, activated
from adapmen_ray.experts.layers import ACTIVATIONS, Layer, Layers, chain, layer
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.experts.recurrent import RecurrentModel
from adapmen_ray.spaces.heads.box import BoxHead

logger = logging.getLogger(__name__)

_FAMILIES = {
    "stable_baselines3.dqn.policies": "dqn",
    "sb3_contrib.qrdqn.policies": "dqn",
    "stable_baselines3.sac.policies": "sac",
    "sb3_contrib.tqc.policies": "sac",
    "stable_baselines3.td3.policies": "td3",  # And DDPG.
    "stable_baselines3.common.policies": "ppo",  # And A2C.
    "stable_baselines3.ppo.policies": "ppo",
    "sb3_contrib.common.recurrent.policies": "ppo",
}
# Target networks, exploration noise, state values, and second names for a shared feature extractor.
_UNNEEDED = r"_target\.|log_std|value_net|^lstm_critic\.|sde_feature|^(vf_)?features_extractor\.(cnn|linear)\."
_WAY_OUT = "Export it to ONNX, or hand the live model to AdapMenConfig.expert()."


def read_zip(path: Path, statistics: Path | None) -> Model | RecurrentModel:
    with zipfile.ZipFile(path) as archive:
        data, state = _unpack(archive)
    statistics = statistics or vecnormalize.find_beside(path)
    intake = vecnormalize.read(statistics, _space(data["observation_space"]).shape) if statistics else ()
    if intake:
        logger.info("The expert normalises its observations with %s.", statistics)
    return _Builder(data, state, intake).model(str(path))


def read_live(algorithm: Any) -> Model | RecurrentModel:
    file = io.BytesIO()
    algorithm.save(file, exclude=["policy.optimizer"])
    wrapper, intake = algorithm.get_vec_normalize_env(), Layers()
    data, state = _unpack(zipfile.ZipFile(file))
    _space(data["observation_space"])
    if wrapper is not None and wrapper.norm_obs:
        intake = vecnormalize.to_layers(wrapper.obs_rms.mean, wrapper.obs_rms.var, wrapper.epsilon, wrapper.clip_obs)
    return _Builder(data, state, intake).model(type(algorithm).__name__)


def _unpack(archive: zipfile.ZipFile) -> tuple[dict[str, Any], StateDict]:
    check_unpacked_size(archive)
    # A zip that was unpacked and packed again has its members inside a folder.
    weights = min((name for name in archive.namelist() if name.rpartition("/")[2] == "policy.pth"), key=len)
    data = json.loads(archive.read(weights.removesuffix("policy.pth") + "data"))
    return data, StateDict.load(archive.read(weights))


def _numbers(value: Any) -> np.ndarray:
    """From a JSON value, or from the text that NumPy prints."""
    return np.array(re.findall(r"[-+]?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?)", str(value)), float)


def _space(fields: dict[str, Any], with_bounds: bool = False) -> spaces.Space[Any]:
    kind = fields[":type:"].rpartition(".")[2].rstrip("'>")
    if kind == "Discrete":
        return spaces.Discrete(int(fields["n"]), start=int(fields.get("start", 0)))
    if kind != "Box":
        raise Refusal(f"it has a {kind} space, and only Box and Discrete are read. {_WAY_OUT}")
    shape = tuple(int(side) for side in _numbers(fields.get("_shape", fields.get("shape"))))
    if with_bounds:
        low, high = (_numbers(fields[name]).reshape(shape).astype(np.float32) for name in ("low", "high"))
        return spaces.Box(low, high)
    is_image = fields["dtype"] == "uint8" and len(shape) == 3 and set(_numbers(fields["high"])) == {255}
    return spaces.Box(0, 255, shape, np.uint8) if is_image else spaces.Box(-np.inf, np.inf, shape)


class _Builder:
    """Puts together the policy and the critic of one zip."""

    def __init__(self, data: dict[str, Any], state: StateDict, intake: Layers) -> None:
        self._state, self._options = state, data.get("policy_kwargs") or {}
        self._uses_sde = bool(data.get("use_sde"))
        module = data["policy_class"].get("__module__")
        if module not in _FAMILIES:
            raise Refusal(f"its policy class, from {module}, is not supported. {_WAY_OUT}")
        self._family = _FAMILIES[module]
        extractor = str(self._options.get("features_extractor_class", ""))
        if extractor and not re.search(r"stable_baselines3\.common\.\w+\.(FlattenExtractor|NatureCNN)'", extractor):
            raise Refusal(f"its feature extractor {extractor} is not supported. {_WAY_OUT}")
        named = str(self._options.get("activation_fn", ""))
        known = re.search(r"'torch\.nn\.modules\.activation\.(\w+)'", named)
        self._activation = known[1].lower() if known else named or ("tanh" if self._family == "ppo" else "relu")
        if self._activation not in ACTIVATIONS:
            raise Refusal(f"its activation {named} is not supported. {_WAY_OUT}")
        self._observation_space = _space(data["observation_space"])
        self._action_space = _space(data["action_space"], with_bounds=True)
        scales_pixels = self._observation_space.dtype == np.uint8 and self._options.get("normalize_images", True)
        self._intake = (*intake, layer("standardize", 0, 255)) if scales_pixels else intake

    def model(self, name: str) -> Model | RecurrentModel:
        if cells := self._state.cells("lstm_actor"):
            parts = self._features("pi_", ""), cells, self._actor_critic_head()
            self._state.check_all_used(rf"{_UNNEEDED}|^critic\.")
            return RecurrentModel(name, self._observation_space, self._action_space, *parts)
        model = Model(name, self._observation_space, self._action_space, library="sb3")
        if self._family == "dqn":
            model = replace(model, critics=(self._q_table(),), greedy=True)
        elif self._family == "ppo":
            model = replace(model, policy=self._features("pi_", "") + self._actor_critic_head())
        else:
            model = replace(model, policy=self._off_policy_actor(), critics=self._critics())
        self._state.check_all_used(_UNNEEDED)
        return model

    def _features(self, *owners: str) -> Layers:
        """The Nature CNN of the first owner that has one, or else the flattened observation."""
        for owner in owners:
            if convolutions := self._state.linears(f"{owner}features_extractor.cnn"):
                last = activated(self._state.linears(f"{owner}features_extractor.linear"), "relu")
                return (*self._intake, *activated(convolutions, "relu"), layer("flatten"), *last)
        return (*self._intake, layer("flatten"))

    def _q_table(self) -> Critic:
        assert isinstance(self._action_space, spaces.Discrete)
        (net,) = self._state.prefixes(r"(q|quantile)_net(?=\.)")
        *hidden, last = self._state.linears(f"{net}.{net}")
        head = [*hidden, _mean_of_quantiles(last, int(self._action_space.n))]
        return Critic(self._features(f"{net}.", ""), chain(head, self._activation))

    def _actor_critic_head(self) -> Layers:
        hidden = self._state.linears("mlp_extractor.shared_net") + self._state.linears("mlp_extractor.policy_net")
        layers = chain(hidden + self._state.linears("action_net"), self._activation)
        if not self._options.get("squash_output") or isinstance(self._action_space, spaces.Discrete):
            return layers
        return (*layers, *([layer("tanh")] if self._uses_sde else []), self._to_action_units())

    def _off_policy_actor(self) -> Layers:
        linears = self._state.linears("actor.latent_pi") + self._state.linears("actor.mu")
        layers = self._features("actor.", "") + chain(linears, self._activation)
        limit = self._options.get("clip_mean", 2.0)
        if self._family == "sac" and self._uses_sde and limit > 0:
            layers += (layer("clip", -limit, limit),)
        return (*layers, layer("tanh"), self._to_action_units())

    def _critics(self) -> tuple[Critic, ...]:
        """Q is the mean of the critics, which is less noisy than any one of them."""
        names, features = self._state.prefixes(r"critic\.(qf\d+|q\d_net)"), self._features("critic.", "actor.", "")
        to_unit_range = Layer("standardize", self._to_action_units().arrays[::-1])
        critics = []
        for name in names:
            *hidden, last = self._state.linears(name)
            head = chain([*hidden, _mean_of_quantiles(last, 1)], self._activation)
            critics.append(Critic(features, (*head, layer("rescale", 1 / len(names), 0)), (to_unit_range,)))
        return tuple(critics)

    def _to_action_units(self) -> Layer:
        assert isinstance(self._action_space, spaces.Box)
        actions = BoxHead(self._action_space)
        return layer("rescale", actions.half_range, actions.centre)


def _mean_of_quantiles(last: Layer, outputs: int) -> Layer:
    """A mean is linear, so it folds into the last layer. A plain Q is the case of one quantile."""
    weight, bias = last.arrays
    return layer("dense", weight.reshape(len(weight), -1, outputs).mean(1), bias.reshape(-1, outputs).mean(0))
