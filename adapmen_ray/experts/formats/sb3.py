"""Read Stable-Baselines3 and sb3-contrib zips.

The spaces in their `data` are pickles, which are only parsed. Every other field that is needed is readable as it is.
"""

import base64
import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.constant_inputs import treat_constants
from adapmen_ray.experts.formats import pickles, statistics_search, vecnormalize, zoo
from adapmen_ray.experts.formats.limits import FileOptions, Refusal, check_unpacked_size
from adapmen_ray.experts.formats.state_dict import StateDict, activated, load_tensors
from adapmen_ray.experts.formats.vecnormalize import Statistics
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.layout import parts_of
from adapmen_ray.students.layers import ACTIVATIONS, Layer, Layers, chain, layer

_WAY_OUT = "Export it to ONNX, or hand the live model to AdapMenConfig.expert()."
_MASKABLE = "sb3_contrib.common.maskable.policies"
_FAMILIES = {
    _MASKABLE: "ppo",
    "stable_baselines3.dqn.policies": "dqn",
    "sb3_contrib.qrdqn.policies": "dqn",
    "stable_baselines3.sac.policies": "sac",
    "sb3_contrib.tqc.policies": "sac",
    "stable_baselines3.td3.policies": "td3",  # And DDPG.
    "stable_baselines3.common.policies": "ppo",  # And A2C.
    "stable_baselines3.ppo.policies": "ppo",
    "sb3_contrib.common.recurrent.policies": "ppo",
}
# Weights that are ignored: target networks, exploration noise, state values, and aliases of a shared extractor.
_UNNEEDED = (
    r"_target\.|log_std|value_net|^lstm_critic\.|sde_feature|^(vf_)?features_extractor\.(cnn|linear|extractors)\."
    r"|^critic\.features_extractor\.extractors\."
)
_KNOWN_EXTRACTORS = r"stable_baselines3\.common\.\w+\.(FlattenExtractor|NatureCNN|CombinedExtractor)'"
_POLICY_OWNERS = ("pi_", "actor.", "q_net.", "quantile_net.", "")


def read_zip(path: Path, options: FileOptions) -> Any:
    with zipfile.ZipFile(path) as archive:
        data, state = _unpack(archive)
    space, wrappers = _space_in(data["observation_space"]), zoo.wrappers_beside(path)
    shapes: vecnormalize.Shapes = {key: part.shape for key, part in parts_of(space)}
    shapes = shapes or {None: wrappers.shape_of_a_frame(space.shape or ())}
    if options.vecnormalize is None:
        statistics = statistics_search.find(path, shapes, data, is_on_policy=_family_of(data) == "ppo")
    else:
        statistics = vecnormalize.read_for(options.statistics_file, shapes) if options.statistics_file else {}
    statistics, constants = treat_constants(statistics, options.hold_constants)
    model = replace(_Builder(data, state, wrappers.stacked(statistics)).model(str(path)), constants=constants)
    if wrappers == zoo.Wrappers():
        return model
    return zoo.ZooModel(model, wrappers, statistics[None][0].arrays[0] if None in statistics else None)


def read_live(algorithm: Any) -> Model:
    file = io.BytesIO()
    algorithm.save(file, exclude=["policy.optimizer"])
    statistics, constants = treat_constants(vecnormalize.of_wrapper(algorithm.get_vec_normalize_env()), None)
    model = _Builder(*_unpack(zipfile.ZipFile(file)), statistics).model(type(algorithm).__name__)
    return replace(model, constants=constants)


def _unpack(archive: zipfile.ZipFile) -> tuple[dict[str, Any], StateDict]:
    check_unpacked_size(archive)
    # A zip that was unpacked and packed again has its members inside a folder.
    weights = min((name for name in archive.namelist() if name.rpartition("/")[2] == "policy.pth"), key=len)
    data = json.loads(archive.read(weights.removesuffix("policy.pth") + "data"))
    return data, StateDict(load_tensors(archive.read(weights)))


def _space_in(field: dict[str, Any]) -> spaces.Space[Any]:
    return pickles.space_in(pickles.parse(base64.b64decode(field[":serialized:"])))


def _family_of(data: dict[str, Any]) -> str:
    module = data["policy_class"].get("__module__")
    if module not in _FAMILIES:
        raise Refusal(f"its policy class, from {module}, is not supported. {_WAY_OUT}")
    return _FAMILIES[module]


class _Builder:
    """A _Builder puts together the policy and the critics of one zip."""

    def __init__(self, data: dict[str, Any], state: StateDict, statistics: Statistics) -> None:
        self._state, self._options = state, data.get("policy_kwargs") or {}
        self._uses_sde = bool(data.get("use_sde"))
        self._family, self._takes_masks = _family_of(data), data["policy_class"]["__module__"] == _MASKABLE
        extractor = str(self._options.get("features_extractor_class", ""))
        if extractor and not re.search(_KNOWN_EXTRACTORS, extractor):
            raise Refusal(f"its feature extractor {extractor} is not supported. {_WAY_OUT}")
        named = str(self._options.get("activation_fn", ""))
        known = re.search(r"'torch\.nn\.modules\.activation\.(\w+)'", named)
        self._activation = known[1].lower() if known else named or ("tanh" if self._family == "ppo" else "relu")
        if self._activation not in ACTIVATIONS:
            raise Refusal(f"its activation {named} is not supported. {_WAY_OUT}")
        self._observation_space = space = _space_in(data["observation_space"])
        self._action_space = _space_in(data["action_space"])
        self._intake = self._intake_of(space, statistics.get(None, ()))
        self._branches = {key: self._branch(key, part, statistics.get(key, ())) for key, part in parts_of(space)}

    def _intake_of(self, space: Any, normalising: Layers) -> Layers:
        is_image = space.dtype == np.uint8 and len(space.shape) == 3 and (space.high == 255).all()
        scales_pixels = is_image and self._options.get("normalize_images", True)
        return (*normalising, layer("standardize", 0, 255)) if scales_pixels else normalising

    def _branch(self, key: str, space: spaces.Space[Any], normalising: Layers) -> Layers:
        """Return the layers with which the policy makes features from one key of the observation."""
        owners = (f"{owner}features_extractor.extractors.{key}." for owner in _POLICY_OWNERS)
        return (*self._intake_of(space, normalising), *self._convolutions(*owners))

    def model(self, name: str) -> Model:
        declared = self._observation_space, self._action_space
        model = Model(name, *declared, library="sb3", ignores_start=True, branches=self._branches)
        if cells := self._state.cells("lstm_actor"):
            before = self._features("pi_", "")
            model = replace(model, before_cells=before, cells=cells, policy=self._actor_critic_head())
        elif self._family == "dqn":
            model = replace(model, critics=(self._q_table(),), greedy=True)
        elif self._family == "ppo":
            policy = self._features("pi_", "") + self._actor_critic_head()
            model = replace(model, policy=policy, takes_masks=self._takes_masks)
        else:
            model = replace(model, policy=self._off_policy_actor(), critics=self._critics())
            if any(each.kind == "convolution" for branch in self._branches.values() for each in branch):
                model = replace(model, critics=())  # They have convolutions of their own.
        self._state.check_all_used(rf"{_UNNEEDED}|^critic\." if cells else _UNNEEDED)
        return model

    def _features(self, *owners: str) -> Layers:
        return (*self._intake, *self._convolutions(*(f"{owner}features_extractor." for owner in owners)))

    def _convolutions(self, *extractors: str) -> Layers:
        """Return the Nature CNN of the first extractor that has one, or else a layer that only flattens."""
        for extractor in extractors:
            if convolutions := self._state.linears(f"{extractor}cnn"):
                last = activated(self._state.linears(f"{extractor}linear"), "relu")
                return (*activated(convolutions, "relu"), layer("flatten"), *last)
        return (layer("flatten"),)

    def _q_table(self) -> Critic:
        assert isinstance(self._action_space, spaces.Discrete)
        (net,) = self._state.prefixes(r"(q|quantile)_net(?=\.)")
        *hidden, last = self._state.linears(f"{net}.{net}")
        head = [*hidden, _mean_of_quantiles(last, int(self._action_space.n))]
        return Critic(self._features(f"{net}.", ""), chain(head, self._activation))

    def _actor_critic_head(self) -> Layers:
        hidden = self._state.linears("mlp_extractor.shared_net") + self._state.linears("mlp_extractor.policy_net")
        layers = chain(hidden + self._state.linears("action_net"), self._activation)
        if not self._options.get("squash_output") or not isinstance(self._action_space, spaces.Box):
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
        """Return the critics, scaled so that Q is their mean, which is less noisy than any one of them."""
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
    """Fold the mean over quantiles into the last layer, since a mean is linear. A plain Q has one quantile."""
    weight, bias = last.arrays
    return layer("dense", weight.reshape(len(weight), -1, outputs).mean(1), bias.reshape(-1, outputs).mean(0))
