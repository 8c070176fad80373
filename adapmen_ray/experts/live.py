"""Make experts of models that are already in memory: Stable-Baselines3's, RLlib's, rsl_rl's and torch's."""

import inspect
import logging
from typing import Any

import numpy as np

from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.experts.state.hooks import EXECUTED, RESET, forward_hooks, hook_of
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.user_code import takes

logger = logging.getLogger(__name__)


def adapt(expert: Any) -> Any:
    """Wrap a model of a known library as an expert. Return anything else unchanged."""
    families = {f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(expert).__mro__}
    if "stable_baselines3.BaseAlgorithm" in families:
        from adapmen_ray.experts.formats import sb3

        try:
            return sb3.read_live(expert)
        except Refusal:
            logger.info("This Stable-Baselines3 policy is a custom one, so it teaches through predict(), with no Q.")
            return _Predictor(expert.policy, expert.get_vec_normalize_env())
    if "stable_baselines3.BasePolicy" in families:
        return _Predictor(expert, None)
    if families & {"ray.RLModule", "ray.Algorithm"}:
        from adapmen_ray.experts.formats import rllib_module

        return (rllib_module.of_module if "ray.RLModule" in families else rllib_module.of_algorithm)(expert)
    if _is_from_rsl_rl(expert):
        from adapmen_ray.experts import rsl_rl_live

        if policy := rsl_rl_live.adapt(expert):
            return policy
    if "torch.Module" in families and not any(hasattr(expert, name) for name in ("act", "q", "start_episode")):
        from adapmen_ray.experts import torch_module

        return torch_module.TorchPolicy(expert)
    if callable(getattr(expert, "predict", None)) and not (callable(expert) or hasattr(expert, "act")):
        return _ByPredict(expert) if hook_of(expert, RESET) or hook_of(expert, EXECUTED) else expert.predict
    return expert


def _is_from_rsl_rl(expert: Any) -> bool:
    owner = expert.__self__ if inspect.ismethod(expert) else expert
    origins = [owner] if inspect.isfunction(owner) else type(owner).__mro__
    return any(str(each.__module__).startswith("rsl_rl.") for each in origins)


class _ByPredict:
    """This expert is an object's `predict`, together with its `reset` and `executed`."""

    def __init__(self, expert: Any) -> None:
        self.__wrapped__ = expert.predict  # This name gives it the method's signature.
        self.__module__ = type(expert).__module__  # This tells a job which file to send to the actors.
        forward_hooks(expert, self)

    def __call__(self, observation: Any, **named: Any) -> Any:
        return self.__wrapped__(observation, **named)


class _Predictor(SteppingExpert):
    """This expert runs a Stable-Baselines3 policy through its own `predict`, with its masks or its memory."""

    def __init__(self, policy: Any, normalizer: Any) -> None:
        shape = getattr(policy, "lstm_hidden_state_shape", None)  # The layers, one row and the width.
        start = shape and dict.fromkeys(("hidden", "cell"), np.zeros(shape[::2]))
        super().__init__(start, head_for(policy.action_space) if takes(policy.predict, "action_masks") else None)
        self._policy, self._normalizer = policy, normalizer

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        inputs = self._normalizer.normalize_obs(observations) if self._normalizer else observations
        named: dict[str, Any] = {}
        if (masks := self.masks_of(observations, copies)) is not None:
            named["action_masks"] = masks
        if memory:  # By default, no row starts an episode.
            named["state"] = tuple(rows.swapaxes(0, 1).copy() for rows in memory.values())
        actions, states = self._policy.predict(inputs, deterministic=True, **named)
        for rows, state in zip(memory.values(), states or (), strict=False):
            rows[:] = state.swapaxes(0, 1)
        return actions
