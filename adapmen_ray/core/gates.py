"""Gates decide who acts. A gate makes the queries itself, so it may also decide without one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.core.spaces import Actions, ContinuousActions, DiscreteActions
from adapmen_ray.core.student import Architecture
from adapmen_ray.settings.schema import Settings

Forward = Callable[[np.ndarray], np.ndarray]  # From encoded observations to the student's raw outputs.


class Teacher(Protocol):
    """What a gate needs of an expert, on batches."""

    has_q: bool

    def act(self, observations: Any) -> np.ndarray: ...

    def act_where(self, observations: Any, wanted: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The expert's actions in the `wanted` rows, with as few queries as it allows."""

    def act_with_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expert's actions, and Q(s, those) - Q(s, other_actions)."""

    def distribution(self, observations: Any) -> Any:
        """Probabilities, or (mean, deviation), or None if the expert is deterministic."""


class Decision(NamedTuple):
    expert_actions: np.ndarray
    gaps: np.ndarray
    takeovers: np.ndarray


class GateParts(NamedTuple):
    """All that any gate is made from."""

    teacher: Teacher
    architecture: Architecture
    settings: Settings
    time_limit: int | None
    generator: np.random.Generator


class Gate:
    def receive(self, broadcast: Broadcast, student: Forward) -> Forward:
        """Called once for each version. Returns the student as it is to act in rollouts."""
        return student

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        """`outputs` are the student's raw outputs, and `elapsed` counts the steps so far in each episode."""
        raise NotImplementedError

    def take_slope_sums(self) -> tuple[float, float]:
        """`Chunk.slope_sums`, for the steps since the last call."""
        return 0, 0


class QGapGate(Gate):
    """D_Q = Q(s, expert's action) - Q(s, student's action). It is signed: an action that Q prefers is no mistake."""

    def __init__(self, teacher: Teacher) -> None:
        self._teacher = teacher

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        expert_actions, gaps = self._teacher.act_with_gaps(observations, student_actions)
        return Decision(expert_actions, gaps, gaps > p)


class FlooredQGapGate(QGapGate):
    """A learnt Q is blind to some mistakes. So an action loses at least the fleet's mean loss at its distance."""

    def __init__(self, teacher: Teacher, actions: ContinuousActions) -> None:
        super().__init__(teacher)
        self._half_range, self._slope = actions.half_range, 0.0
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def receive(self, broadcast: Broadcast, student: Forward) -> Forward:
        self._slope = broadcast.slope
        return student

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        expert_actions, gaps = self._teacher.act_with_gaps(observations, student_actions)
        differences = (expert_actions - student_actions).reshape(len(gaps), -1) / self._half_range
        distances = np.sqrt(np.square(differences).sum(1))
        self._seen.append((gaps, distances))
        if self._slope:
            gaps = np.maximum(gaps, self._slope * distances)
        return Decision(expert_actions, gaps, gaps > p)

    def take_slope_sums(self) -> tuple[float, float]:
        (gaps, distances), self._seen = np.concatenate(self._seen, 1), []
        return float(gaps.clip(0).sum()), float(distances.sum())


class DivergenceGate(Gate):
    """The surrogate for an expert with no Q: the divergence of the two policies, times the steps it can spoil."""

    def __init__(self, teacher: Teacher, actions: Actions, horizon: int, time_limit: int | None, spread: float) -> None:
        self._teacher, self._actions = teacher, actions
        self._horizon, self._time_limit, self._spread = horizon, time_limit, spread

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        expert_actions = self._teacher.act(observations)
        divergence = self._divergence(
            self._teacher.distribution(observations), expert_actions, outputs, student_actions
        )
        # The steps left include this one: that is the H - h + 1 of the theorem's proof.
        steps_left = (
            self._horizon if self._time_limit is None else np.minimum(self._time_limit - elapsed, self._horizon)
        )
        gaps = divergence.astype(np.float64) * steps_left
        return Decision(expert_actions, gaps, gaps > p)

    def _divergence(
        self, distribution: Any, expert_actions: np.ndarray, outputs: np.ndarray, student_actions: np.ndarray
    ) -> np.ndarray:
        actions = self._actions
        if isinstance(actions, DiscreteActions):
            if distribution is None:
                distribution = np.arange(actions.size) == actions.targets(expert_actions)[:, None]
            return total_variation(distribution, softmax(outputs))
        mean, deviation = expert_actions, self._spread
        if distribution is not None:
            mean, deviation = distribution[0], distribution[1].reshape(-1, actions.size) / actions.half_range
        return root_kl(actions.targets(mean) - actions.targets(student_actions), deviation)


def softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits - logits.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


def total_variation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).sum(1) / 2


def root_kl(difference: np.ndarray, deviation: np.ndarray | float) -> np.ndarray:
    """√KL between Gaussians of equal deviation whose means differ by `difference`. It bounds a TV, so it stops at 1."""
    return np.minimum(np.sqrt(np.square(difference / deviation).sum(1) / 2), 1)
