"""Step several copies of an environment as one batch."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium.vector import AutoresetMode

from adapmen_ray.core.messages import CUT_EPISODES, Episode, where_rows
from adapmen_ray.envs import stepping
from adapmen_ray.envs.episodes import EpisodeRules, EpisodeTracker, StepCounts, VectorTracker, success_in, successes_in
from adapmen_ray.envs.simulators import FINAL_OBSERVATIONS, Simulator
from adapmen_ray.envs.tasks import Env
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.layout import Inputs, Layout
from adapmen_ray.spaces.masks import BatchMasks, MaskReader, mask_reader
from adapmen_ray.transfers import Array, namespace_of

_NOT_FINITE = "The environment gave an observation with NaN or infinity. Correct it or wrap it."
_STEPS_OF_A_HELD_SUCCESS = 5

# From an episode's number to the arguments of its `reset`.
Starts = Callable[[int], dict[str, Any]]


class Follower(Protocol):
    """A follower, such as an expert with state, is told when a copy starts an episode and after each step."""

    def start_episode(self, index: int, env: Any) -> None: ...

    def executed(self, actions: np.ndarray, live: np.ndarray) -> None: ...


class Outcome(NamedTuple):
    """An outcome is one step of each copy. `next_columns` is where it led, and never the start of another episode."""

    next_columns: Inputs
    rewards: Any
    terminated: Any
    truncated: Any
    new_costs: np.ndarray | None = None  # The copies with a cost on this step and none on the one before, if any.


class EnvBatch:
    """A batch shows the present step of every copy. It never writes into its arrays, so a caller may keep them."""

    observations: Any
    columns: Inputs  # The observations, as labels hold them.
    elapsed: np.ndarray  # Steps so far in each copy's episode.
    episodes: np.ndarray  # The number of each copy's episode.
    live: np.ndarray  # False for a copy whose next step only starts a new episode.
    live_count: int
    masks: np.ndarray | None = None  # The actions that each copy allows, where it says.
    infos: Iterable[Mapping[str, Any]] = ()  # Those that came with the observations.
    rules = EpisodeRules()
    is_under_way = False  # Its episodes can go on. They cannot once an environment has been used for something else.
    device: Any = None  # If it has one, the observations and the columns are tensors there.
    elapsed_on_device: Array = None
    is_finite: Array = True  # On a device, whether all observations have been. Reading it makes the host wait.

    def __init__(self, count: int, layout: Layout, head: ActionHead, starts: Starts) -> None:
        self.count, self._layout, self._head, self._starts = count, layout, head, starts
        self.next_episode = 0
        self.finished: list[Episode] = []
        self.step_counts, self._longest = StepCounts(), 0

    def restart(self) -> None:
        """Start a new episode in every copy."""
        self.elapsed = np.zeros(self.count, np.int64)
        self.episodes = self.next_episode + np.arange(self.count)
        self.next_episode += self.count
        self.live, self.live_count = np.ones(self.count, bool), self.count
        self._restarted_at, self.is_under_way = self.next_episode, True

    @property
    def can_restart(self) -> bool:
        """Say whether a restart would hide no late part of the task from training.

        That holds once every copy has finished an episode, while none has got further than any that finished.
        """
        return bool(self.episodes.min() >= self._restarted_at and self.elapsed.max() <= self._longest)

    def step(self, actions: np.ndarray) -> Outcome:
        raise NotImplementedError

    def successes(self) -> np.ndarray:
        """Return 1 or 0 for each copy whose last step said whether it was a success, and NaN for the others."""
        raise NotImplementedError

    def _show(self, observations: Any) -> None:
        self.observations, self.columns = observations, self._layout.encode(observations)
        for name in self._layout.vectors:
            # One dot product is the cheapest test of a whole batch. The second test rules out a mere overflow.
            flat = self.columns[name].ravel()
            if not math.isfinite(flat.dot(flat)):
                check_observations(np.isfinite(flat).all())

    def _begin_next_episodes(self, indices: Any) -> None:
        self._longest = max(self._longest, int(self.elapsed[indices].max()))
        self.elapsed[indices], self.episodes = 0, self.episodes.copy()
        self.episodes[indices] = self.next_episode + np.arange(len(indices))
        self.next_episode += len(indices)


class SerialBatch(EnvBatch):
    """This steps ordinary environments one after another. A copy that ends is reset in the same step."""

    cuts_episodes = False  # An episode is then truncated once it has held a success for a few steps.

    def __init__(
        self, envs: list[Env], layout: Layout, head: ActionHead, starts: Starts, follower: Follower | None
    ) -> None:
        super().__init__(len(envs), layout, head, starts)
        self._envs, self._follower = envs, follower
        self._trackers: dict[int, EpisodeTracker] = {}
        self.infos: list[Mapping[str, Any]] = [{}] * len(envs)
        self._mask_readers: dict[int, MaskReader] = {}

    def restart(self) -> None:
        super().restart()
        self._show(self._layout.stack([self._reset(index) for index in range(self.count)]))

    def step(self, actions: np.ndarray) -> Outcome:
        results = []
        for index, action in enumerate(self._head.each(actions)):
            tracker = self._trackers[index]
            observation, reward, terminated, truncated, info = stepping.step(
                self._envs[index], action, len(tracker.rewards)
            )
            tracker.add(reward, info)
            if info:
                self.step_counts.add(info)
            self.infos[index] = info
            is_cut = self.cuts_episodes and tracker.successes_in_a_row >= _STEPS_OF_A_HELD_SUCCESS
            if terminated or truncated:
                self.finished.append(tracker.finish(terminated, info))
            elif is_cut:
                self.finished.append(replace(tracker.finish(False, info), flags={CUT_EPISODES: True}))
            elif self._mask_readers:
                self._read_mask(index, info)
            results.append(
                (observation, reward, terminated, truncated or (is_cut and not terminated), tracker.cost_has_begun)
            )
        if self._follower:
            self._follower.executed(actions, self.live)
        observations, rewards, terminations, truncations, new_costs = zip(*results, strict=True)
        self._show(self._layout.stack(observations))
        outcome = Outcome(
            self.columns, rewards, terminations, truncations, np.array(new_costs) if True in new_costs else None
        )
        self.elapsed = self.elapsed + 1
        if True in terminations or True in truncations:
            ended = [index for index in range(self.count) if terminations[index] or truncations[index]]
            self._begin_next_episodes(ended)
            starts = [self._reset(index) if index in ended else each for index, each in enumerate(observations)]
            self._show(self._layout.stack(starts))
        return outcome

    def successes(self) -> np.ndarray:
        return np.array([success_in(info) for info in self.infos], float)

    def _reset(self, index: int) -> Any:
        observation, info = stepping.reset(self._envs[index], **self._starts(int(self.episodes[index])))
        if reader := mask_reader(self._envs[index], info, self._head):
            self._mask_readers[index] = reader
            self._read_mask(index, info)
        self._trackers[index], self.infos[index] = EpisodeTracker(self.rules, info), info
        if self._follower:
            self._follower.start_episode(index, self._envs[index])
        return observation

    def _read_mask(self, index: int, info: Mapping[str, Any]) -> None:
        if index in self._mask_readers:
            self.masks = np.ones((self.count, self._head.size), bool) if self.masks is None else self.masks.copy()
            self.masks[index] = self._mask_readers[index](info)


class NativeBatch(EnvBatch):
    """This steps a vector environment that spends the step after an ending on the reset, and ignores that action."""

    info: dict[str, Any]  # Of the last step or reset.

    def __init__(
        self, vector: Any, layout: Layout, head: ActionHead, starts: Starts, follower: Follower | None = None
    ) -> None:
        super().__init__(vector.num_envs, layout, head, starts)
        self._vector, self._follower, self._masks = vector, follower, BatchMasks(vector, head)

    @staticmethod
    def fits(vector: Any, single: Env, head: ActionHead, start: dict[str, Any]) -> bool:
        """Say whether the vector form of an environment can stand in for the single one. `start` resets either."""
        is_alike = (
            vector.metadata.get("autoreset_mode") == AutoresetMode.NEXT_STEP
            and vector.single_observation_space == single.observation_space
            and vector.single_action_space == single.action_space
            and single.observation_space.shape is not None
        )
        if is_alike and head.takes_masks and mask_reader(single, stepping.reset(single, **start)[1], head):
            return BatchMasks(vector, head).read(vector.reset(**start)[1]) is not None
        return is_alike

    def restart(self) -> None:
        super().restart()
        if isinstance(self._vector, Simulator):
            self._vector.reads_whole_info, self.infos = self.rules.keeps_info, self._vector.infos
        observations, self.info = self._vector.reset(**self._starts(int(self.episodes[0])))
        self._tracker = VectorTracker(self.count, self.rules, self.info)
        self._show(_own(observations))
        self._read_masks(self.info)
        self._announce(self.live)

    def step(self, actions: np.ndarray) -> Outcome:
        observations, rewards, terminated, truncated, info = self._vector.step(self._head.unpack(actions))
        rewards = np.array(rewards)
        self._show(_own(observations))
        if self._follower:
            self._follower.executed(actions, self.live)
            self._announce(~self.live)
        self._track(rewards, info)
        self.live = ~(terminated | truncated)
        (ended,) = (~self.live).nonzero()
        self.live_count = self.count - len(ended)
        self._read_masks(info)
        if len(ended):
            self._finish(ended, terminated, info)
        return Outcome(self.columns, rewards, np.array(terminated), np.array(truncated), self._tracker.new_costs)

    def successes(self) -> np.ndarray:
        return successes_in(self.info, self.elapsed > 0)

    def _track(self, rewards: np.ndarray, info: dict[str, Any]) -> None:
        self.info = info
        self._tracker.add(rewards, info, self.live)
        self.step_counts.add_batch(info, self.live)
        self.elapsed = self.elapsed + self.live

    def _finish(self, ended: np.ndarray, terminated: np.ndarray, info: dict[str, Any]) -> None:
        self.finished += self._tracker.finish(ended, self.elapsed, terminated, info)
        self._begin_next_episodes(ended)

    def cut(self, copies: np.ndarray) -> list[Episode]:
        """End the episodes of these copies where they are, and return them. The batch must then be restarted."""
        return self._tracker.finish(copies, self.elapsed, np.zeros(self.count, bool), {})

    def _read_masks(self, info: Any) -> None:
        masks = self._masks.read(info)
        if masks is not None:
            self.masks = masks | ~self.live[:, None]  # An ignored action needs no mask.
        elif self.masks is not None:
            self.masks = np.ones_like(self.masks)

    def _announce(self, starting: np.ndarray) -> None:
        if self._follower:
            source = self._vector.source if isinstance(self._vector, Simulator) else self._vector
            for index in starting.nonzero()[0].tolist():
                self._follower.start_episode(index, source)


class SameStepBatch(NativeBatch):
    """This steps a simulator whose ending step already shows the next episode's start.

    With a `device`, the observations stay there. Rewards and endings come to the host, where episodes are added up.
    """

    _vector: Simulator

    def restart(self) -> None:
        self.is_finite = True
        with self._vector.keeping_tensors(self.device is not None):
            super().restart()
        if self.device is not None:
            xp = namespace_of(next(iter(self.columns.values())))
            self.elapsed_on_device = xp.zeros(self.count, dtype=xp.int64, device=self.device)

    def step(self, actions: Array) -> Outcome:
        with self._vector.keeping_tensors(self.device is not None):
            observations, rewards, terminated, truncated, info = self._vector.step(self._head.unpack(actions))
        if self._follower:
            self._follower.executed(actions, self.live)
        before, has_ended = self.columns, terminated | truncated
        self._show(observations)
        self._read_masks(info)
        self._track(rewards, info)
        if self.device is not None:
            self.elapsed_on_device = (self.elapsed_on_device + 1) * ~self._vector.ended
        led_to = self.columns
        if len(ended := has_ended.nonzero()[0]):
            # Where the simulator does not say how an episode ended, the state before stands in.
            final = self._layout.encode(info[FINAL_OBSERVATIONS]) if FINAL_OBSERVATIONS in info else before
            rows = has_ended if self.device is None else self._vector.ended
            led_to = {name: where_rows(rows, final[name], values) for name, values in led_to.items()}
            self._finish(ended, terminated, info)
            self._announce(has_ended)
        return Outcome(led_to, rewards, terminated, truncated, self._tracker.new_costs)

    def _show(self, observations: Any) -> None:
        if self.device is None:
            return super()._show(observations)
        self.observations, self.columns = observations, self._layout.encode(observations)
        for name in self._layout.vectors:
            values: Array = self.columns[name]
            self.is_finite = namespace_of(values).stack(values.aminmax()).isfinite().all() & self.is_finite


def batch_of(
    simulator: Simulator,
    layout: Layout,
    head: ActionHead,
    starts: Starts,
    follower: Follower | None,
    device: Any = None,
) -> NativeBatch:
    kind = NativeBatch if simulator.spends_a_step_on_resets else SameStepBatch
    batch = kind(simulator, layout, head, starts, follower)
    batch.device = device
    return batch


def check_observations(is_finite: Array) -> None:
    if not is_finite:
        raise AdapMenError(_NOT_FINITE)


def _own(observations: Any) -> Any:
    """Copy an array of observations. Anything else comes from a Simulator, which has made copies already."""
    return observations.copy() if isinstance(observations, np.ndarray) else observations
