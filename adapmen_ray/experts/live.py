"""Make experts of models that are already in memory: Stable-Baselines3's, RLlib's and torch's."""

import inspect
import logging
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.per_copy import ExpertsMasks, RememberingExpert, pack_states, unpack_states
from adapmen_ray.experts.state.hooks import EXECUTED, RESET, forward_hooks, hook_of
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

logger = logging.getLogger(__name__)


def adapt(expert: Any) -> Any:
    """Wrap a model of a known library as an expert. Return anything else unchanged."""
    families = {f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(expert).__mro__}
    if "stable_baselines3.BaseAlgorithm" in families:
        from adapmen_ray.experts.formats import sb3

        try:
            return sb3.read_live(expert)
        except Refusal:
            logger.warning("This Stable-Baselines3 policy is a custom one, so it teaches through predict(), with no Q.")
            return _predictor(expert.policy, expert.get_vec_normalize_env())
    if "stable_baselines3.BasePolicy" in families:
        return _predictor(expert, None)
    if "ray.RLModule" in families:
        return _ModuleWithQ(expert) if _has_q_table(expert) else _Module(expert)
    if "torch.Module" in families and not any(hasattr(expert, name) for name in ("act", "q", "start_episode")):
        from adapmen_ray.experts import torch_module

        return torch_module.RslRlPolicy(expert) if "rsl_rl.MLPModel" in families else torch_module.TorchPolicy(expert)
    if callable(getattr(expert, "predict", None)) and not (callable(expert) or hasattr(expert, "act")):
        return _ByPredict(expert) if hook_of(expert, RESET) or hook_of(expert, EXECUTED) else expert.predict
    return expert


class _ByPredict:
    """This expert is an object's `predict`, together with its `reset` and `executed`."""

    def __init__(self, expert: Any) -> None:
        self._expert = expert
        self.__module__ = type(expert).__module__  # This tells a job which file to send to the actors.
        forward_hooks(expert, self)

    def __call__(self, observation: Any) -> Any:
        return self._expert.predict(observation)


def _predictor(policy: Any, normalizer: Any) -> Any:
    if "action_masks" in inspect.signature(policy.predict).parameters:
        return _MaskedPredictor(policy, normalizer)
    if not hasattr(policy, "lstm_hidden_state_shape"):
        return _Predictor(policy, normalizer)
    layers, _, width = policy.lstm_hidden_state_shape

    def step(observations: Any, state: np.ndarray) -> tuple[Any, np.ndarray]:
        inputs = normalizer.normalize_obs(observations) if normalizer else observations
        states = unpack_states(state, layers, width)
        actions, states = policy.predict(inputs, states, np.zeros(len(state), bool), deterministic=True)
        return actions, pack_states(states)

    return RememberingExpert(step, 2 * layers * width)


class _Predictor:
    """This expert runs a Stable-Baselines3 policy through its own `predict`."""

    def __init__(self, policy: Any, normalizer: Any) -> None:
        self._policy, self._normalizer = policy, normalizer

    def act(self, observations: Any, **more: Any) -> np.ndarray:
        inputs = self._normalizer.normalize_obs(observations) if self._normalizer else observations
        return self._policy.predict(inputs, deterministic=True, **more)[0]


class _MaskedPredictor:
    """This expert runs a MaskablePPO policy through its own `predict`, with the environment's action masks."""

    def __init__(self, policy: Any, normalizer: Any) -> None:
        self._predictor, self._masks = _Predictor(policy, normalizer), ExpertsMasks(head_for(policy.action_space))
        self.start_episode = self._masks.start_episode

    def act(self, observations: Any, copies: np.ndarray) -> np.ndarray:
        return self._predictor.act(observations, action_masks=self._masks.of(copies))


class _Module:
    """This expert runs an RLModule as RLlib's default connectors would."""

    def __init__(self, module: Any) -> None:
        self._module, self.action_space = module, module.action_space

    def _batch(self, observations: Any) -> dict[str, Any]:
        import torch

        space, device = self._module.observation_space, next(self._module.parameters(), torch.zeros(())).device
        inputs = observations if isinstance(space, spaces.Box) else Observations(space).encode(observations)
        return {"obs": torch.as_tensor(inputs, dtype=torch.float32, device=device)}

    def act(self, observations: Any) -> np.ndarray:
        from ray.rllib.utils.spaces.space_utils import unsquash_action

        outputs = self._module.forward_inference(self._batch(observations))
        if "actions" in outputs:
            return outputs["actions"].detach().cpu().numpy()
        distribution = self._module.get_inference_action_dist_cls().from_logits(outputs["action_dist_inputs"])
        return unsquash_action(distribution.to_deterministic().sample().detach().cpu().numpy(), self.action_space)


class _ModuleWithQ(_Module):
    """This expert runs DQN's RLModule, which also gives its Q."""

    def q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        table = self._module.compute_q_values(self._batch(observations))["qf_preds"].detach().cpu().numpy()
        return table[np.arange(len(actions)), actions]


def _has_q_table(module: Any) -> bool:
    return isinstance(module.action_space, spaces.Discrete) and hasattr(module, "af")
