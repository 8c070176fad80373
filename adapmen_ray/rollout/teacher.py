"""An expert that is only a network answers on the simulator's device, and its answers are checked afterwards."""

import logging
from time import perf_counter
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.checks.clipping import ClippingWatch
from adapmen_ray.core.expert import Answer, Expert, Query, TensorPolicy, TensorQ
from adapmen_ray.core.messages import Decision, Step, flags, length_of, rows_of
from adapmen_ray.errors import AdapMenError, blaming
from adapmen_ray.rollout.answers import Answers, Decided
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.transfers import Array, is_tensor, to_device, to_host

logger = logging.getLogger(__name__)

_TRIED_ROWS = 8  # The checks see as many of each step.
_TOLERANCE = 0.01  # As a share of the largest value. A GPU may multiply in reduced precision.
_FAILURE = "The expert's act gave NaN or infinity. Correct the expert, or check that it was made for this environment."


class Teacher:
    """A teacher answers about every copy on every step, and never makes the host wait."""

    def __init__(self, expert: Expert, head: ActionHead, policy: TensorPolicy, q: TensorQ | None) -> None:
        self._expert, self._head, self._policy, self._q = expert, head, policy, q
        self._clipping = ClippingWatch(head.space if isinstance(head.space, spaces.Box) else spaces.Discrete(1))
        self.is_sound: Array = None  # A flag for each row of the last answer.
        self._unchecked: list[tuple[Array, Array]] = []

    @classmethod
    def of(cls, expert: Expert, head: ActionHead, observations: Any, device: Any) -> "Teacher | None":
        """Return the expert on that device, but only if it gives the same answers there about these observations."""
        observations = rows_of(observations, slice(_TRIED_ROWS))
        rivals = head.decode(np.ones((length_of(observations), head.size), np.float32)) if expert.has_q else None
        wanted = expert.compute(query := Query(observations, rivals=rivals))
        if not wanted.given.all() or wanted.plans is not None:
            return None
        try:
            policy, q = expert.on_device(device), expert.q_on_device(device)
            if policy is None or (expert.has_shortfalls and q is None):
                return None
            teacher = cls(expert, head, policy, q)
            given = to_host(teacher._answer(to_device(query, device))[0])
        except Exception:  # It works in NumPy, as has just been seen.
            logger.debug("The expert cannot run on the simulator's device.", exc_info=True)
            return None
        pairs: list[tuple[Array, Array]] = [
            (given.actions, wanted.actions),
            *([(given.gaps, wanted.gaps)] if expert.has_q else []),
        ]
        return teacher if all(_agree(*pair) for pair in pairs) else None

    def ask(self, query: Query) -> Answer:
        self._expert.charge(query)
        started = perf_counter()
        with blaming("The expert"):
            answer, replies = self._answer(query)
        self._expert.seconds += perf_counter() - started
        self.is_sound = (replies.sum(1) if answer.gaps is None else replies.sum(1) + answer.gaps).isfinite()
        self._unchecked.append((self.is_sound, replies[:_TRIED_ROWS].clone()))
        return answer

    def _answer(self, query: Query) -> tuple[Answer, Array]:
        import torch

        head, observations, rivals = self._head, query.observations, query.rivals
        with torch.no_grad():
            replies = self._policy(observations).float().reshape(-1, head.size)
            actions, gaps, shortfalls = head.from_policy(replies), None, None
            if self._q and head.has_q_table and (rivals is not None or query.with_shortfalls):
                values = self._q(observations, None)
                shortfalls = values.gather(1, head.targets(actions)[:, None]) - values
                gaps = None if rivals is None else shortfalls.gather(1, head.targets(rivals)[:, None])[:, 0]
            elif self._q and rivals is not None:
                gaps = self._q(observations, actions) - self._q(observations, rivals)
        return Answer(
            actions, flags(len(replies), True), gaps, None, shortfalls if query.with_shortfalls else None
        ), replies

    def take_unchecked(self) -> list[tuple[Array, Array]]:
        """Return what `check` needs of the steps so far, for the caller to bring to the host."""
        unchecked, self._unchecked = self._unchecked, []
        return unchecked

    def check(self, steps: list[tuple[np.ndarray, np.ndarray]]) -> None:
        for is_sound, replies in steps:
            self._expert.note_failures(Answer(is_sound, is_sound, error=AdapMenError(_FAILURE)))
            self._clipping.add(replies[is_sound[:_TRIED_ROWS]])


def _agree(ours: np.ndarray, own: np.ndarray) -> bool:
    return ours.shape == own.shape and bool(abs(ours - own).max() <= _TOLERANCE * abs(own).max())


class SoundAnswers:
    """This wraps a step's answers, and leaves to the student each row in which the teacher has failed."""

    def __init__(self, answers: Answers, teacher: Teacher) -> None:
        self._answers, self._teacher, self.recall = answers, teacher, answers.recall

    def begin(self, step: Step) -> Step:
        self._step = self._answers.begin(step)
        return self._step

    def conclude(self, decision: Decision) -> Decided:
        if not is_tensor(self._step.outputs):  # The expert itself has answered.
            return self._answers.conclude(decision)
        scores, takeovers = to_device((decision.gaps, decision.takeovers), (is_sound := self._teacher.is_sound).device)
        decision = decision._replace(gaps=scores.where(is_sound, 0), takeovers=takeovers & is_sound)
        return self._answers.conclude(decision)._replace(is_sound=is_sound)
