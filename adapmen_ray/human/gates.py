"""The gates that differ when the expert is a person."""

from typing import Any

import numpy as np

from adapmen_ray.core.baselines.gates import ThriftyGate
from adapmen_ray.core.gates import Decision, Forward, Gate, GateParts
from adapmen_ray.core.messages import Broadcast
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.human.person import Person


class OperatorGate(Gate):
    """HG-DAgger: after they have driven the first round, the person alone decides when to take over."""

    def __init__(self, person: Person, teacher: Teacher) -> None:
        self._person, self._teacher = person, teacher

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        actions = self._person.ask(observations, "steer" if p == EXPERT_DRIVES else "watch")
        takeovers = np.array([actions is not None])
        self._teacher.queries += int(takeovers[0])
        return Decision(student_actions if actions is None else actions, takeovers.astype(np.float64), takeovers)


class HelpGate(ThriftyGate):
    """ThriftyDAgger, where a takeover lasts long enough for a person to do something with it."""

    def __init__(self, parts: GateParts, person: Person, shortest_takeover: int) -> None:
        super().__init__(parts)
        self._person, self._shortest, self._length = person, shortest_takeover, 0
        person.mode = "help"

    def _hand_over(
        self, observations: Any, student_actions: np.ndarray, elapsed: np.ndarray, scores: np.ndarray, p: float
    ) -> Decision:
        self._length *= bool(elapsed[0])
        self._person.urgency = round(float(scores[0]), 2)
        threshold = EXPERT_DRIVES if 0 < self._length < self._shortest else p
        decision = super()._hand_over(observations, student_actions, elapsed, scores, threshold)
        self._length = (self._length + 1) * bool(decision.takeovers[0])
        return decision


class WatchedGate(Gate):
    """Any gate, with its last decision kept for the console."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self.last: dict[str, Any] = {}

    def receive(self, broadcast: Broadcast, student: Forward) -> Forward:
        return self._gate.receive(broadcast, student)

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        decision = self._gate.decide(observations, outputs, student_actions, elapsed, p)
        answered = decision.expert_actions is not student_actions
        self.last = {
            "student": student_actions[0].ravel().tolist(),
            "person": decision.expert_actions[0].ravel().tolist() if answered else None,
            "takeover": bool(decision.takeovers[0]),
            "gap": float(decision.gaps[0]),
            "p": None if p == EXPERT_DRIVES else p,
        }
        return decision

    def take_slope_sums(self) -> tuple[float, float]:
        return self._gate.take_slope_sums()
