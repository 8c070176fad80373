"""Several copies of an environment, stepped as one batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from adapmen_ray.core.messages import Episode
from adapmen_ray.core.spaces import Observations
from adapmen_ray.envs.tasks import Env
from adapmen_ray.errors import AdapMenError

# From an episode's number to the arguments of its `reset`.
Starts = Callable[[int], dict[str, Any]]
StartHook = Callable[[int, Env], None]


class Outcome(NamedTuple):
    """One step of each copy. `next_inputs` is where that step led, and never the start of another episode."""

    next_inputs: np.ndarray
    rewards: Any
    terminated: Any
    truncated: Any


class EnvBatch:
    """Every attribute is replaced on a change, never written into, so a caller may keep what it has read."""

    observations: Any
    inputs: np.ndarray  # The observations, encoded for the student.
    elapsed: np.ndarray  # Steps so far in each copy's episode.
    episodes: np.ndarray  # The number of each copy's episode.
    live: np.ndarray  # False for a copy whose next step only starts a new episode.
    live_count: int

    def __init__(self, count: int, encoder: Observations, starts: Starts) -> None:
        self.count, self._encoder, self._starts = count, encoder, starts
        self.next_episode = 0
        self.finished: list[Episode] = []

    def restart(self) -> None:
        """Start a new episode in every copy."""
        self.elapsed = np.zeros(self.count, np.int64)
        self.episodes = self.next_episode + np.arange(self.count)
        self.next_episode += self.count
        self.live, self.live_count = np.ones(self.count, bool), self.count

    def step(self, actions: np.ndarray) -> Outcome:
        raise NotImplementedError

    def _show(self, observations: Any) -> None:
        self.observations, self.inputs = observations, self._encoder.encode(observations)
        # One dot product is the cheapest test of a whole batch. The second test rules out a mere overflow.
        flat = self.inputs.ravel()
        if not (self._encoder.is_image or math.isfinite(flat.dot(flat)) or np.isfinite(flat).all()):
            raise AdapMenError("The environment gave an observation with NaN or infinity. Correct it or wrap it.")

    def _renumber(self, indices: Any) -> None:
        self.episodes = self.episodes.copy()
        self.episodes[indices] = self.next_episode + np.arange(len(indices))
        self.next_episode += len(indices)


def unstack_actions(actions: np.ndarray) -> Any:
    """Environments check a plain int faster than a NumPy one."""
    return actions.tolist() if actions.dtype.kind == "i" else actions


class Tally:
    """Adds up one episode."""

    def __init__(self) -> None:
        self.reward, self.length = 0.0, 0
        self.cost: float | None = None

    def add(self, reward: Any, info: dict[str, Any]) -> None:
        self.reward += float(reward)
        self.length += 1
        if "cost" in info:
            self.cost = (self.cost or 0.0) + float(info["cost"])

    def episode(self, last_info: dict[str, Any]) -> Episode:
        if not math.isfinite(self.reward + (self.cost or 0)):
            raise AdapMenError("The environment gave a reward or a cost of NaN or infinity. Correct it or wrap it.")
        flags = last_info.get("is_success", last_info.get("success")), last_info.get("off_road")
        success, off_road = (None if flag is None else bool(flag) for flag in flags)
        return Episode(self.reward, self.length, success, self.cost, off_road)


class SerialBatch(EnvBatch):
    """Ordinary environments, one after another. A copy that ends is reset in the same step."""

    def __init__(self, envs: list[Env], encoder: Observations, starts: Starts, on_start: StartHook) -> None:
        super().__init__(len(envs), encoder, starts)
        self._envs, self._on_start = envs, on_start
        self._tallies = [Tally() for _ in envs]

    def restart(self) -> None:
        super().restart()
        self._show(self._encoder.stack([self._reset(index) for index in range(self.count)]))

    def step(self, actions: np.ndarray) -> Outcome:
        results, ended = [], []
        for index, action in enumerate(unstack_actions(actions)):
            result = _, reward, terminated, truncated, info = self._envs[index].step(action)
            results.append(result)
            self._tallies[index].add(reward, info)
            if terminated or truncated:
                self.finished.append(self._tallies[index].episode(info))
                ended.append(index)
        observations, rewards, terminations, truncations, _ = zip(*results, strict=True)
        self._show(self._encoder.stack(observations))
        outcome = Outcome(self.inputs, rewards, terminations, truncations)
        self.elapsed = self.elapsed + 1
        if ended:
            self.elapsed[ended] = 0
            self._renumber(ended)
            self._show(self._encoder.stack([self._reset(i) if i in ended else o for i, o in enumerate(observations)]))
        return outcome

    def _reset(self, index: int) -> Any:
        observation, _ = self._envs[index].reset(**self._starts(int(self.episodes[index])))
        self._tallies[index] = Tally()
        self._on_start(index, self._envs[index])
        return observation


class NativeBatch(EnvBatch):
    """A native vector environment. It spends the step after an ending on the reset, and ignores that action."""

    def __init__(self, vector: Any, encoder: Observations, starts: Starts) -> None:
        super().__init__(vector.num_envs, encoder, starts)
        self._vector = vector
        self._rewards = np.zeros(self.count)

    @staticmethod
    def fits(vector: Any, single: Env) -> bool:
        return (
            vector.metadata.get("autoreset_mode") == AutoresetMode.NEXT_STEP
            and vector.single_observation_space == single.observation_space
            and vector.single_action_space == single.action_space
            and single.observation_space.shape is not None
        )

    def restart(self) -> None:
        super().restart()
        self._rewards[:] = 0
        self._show(np.array(self._vector.reset(**self._starts(int(self.episodes[0])))[0]))

    def step(self, actions: np.ndarray) -> Outcome:
        observations, rewards, terminated, truncated, _ = self._vector.step(actions)
        self._show(np.array(observations))
        self._rewards += rewards * self.live
        self.elapsed = self.elapsed + self.live
        self.live = ~(terminated | truncated)
        (ended,) = (~self.live).nonzero()
        self.live_count = self.count - len(ended)
        if len(ended):
            self.finished += map(Episode, self._rewards[ended].tolist(), self.elapsed[ended].tolist())
            self._rewards[ended] = self.elapsed[ended] = 0
            self._renumber(ended)
        return Outcome(self.inputs, np.array(rewards), np.array(terminated), np.array(truncated))
