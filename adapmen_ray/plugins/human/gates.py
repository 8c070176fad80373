"""The gates that differ when the expert is a person."""

from typing import Any

import numpy as np

from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Sums
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.experts.counted import CountedExpert
from adapmen_ray.methods.thrifty_dagger import ThriftyGate
from adapmen_ray.plugins.human.person import Person
from adapmen_ray.students.inference import Forward


class OperatorGate(Gate):
    """HG-DAgger: after they have driven the first round, the person alone decides when to take over."""

    def __init__(self, context: GateContext, person: Person, counter: CountedExpert) -> None:
        super().__init__(context)
        self._person, self._counter = person, counter

    def decide(self, step: Step) -> Decision:
        actions = self._person.ask(step.observations, "steer" if step.p == EXPERT_DRIVES else "watch")
        takeovers = np.array([actions is not None])
        self._counter.queries += int(takeovers[0])
        return Decision(step.student_actions if actions is None else actions, takeovers.astype(np.float64), takeovers)


class HelpGate(ThriftyGate):
    """ThriftyDAgger, where a takeover lasts long enough for a person to do something with it."""

    def __init__(self, context: GateContext, person: Person, shortest_takeover: int) -> None:
        super().__init__(context)
        self._person, self._shortest, self._length = person, shortest_takeover, 0
        person.mode = "help"

    def _hand_over(self, step: Step, scores: np.ndarray) -> Decision:
        if step.elapsed[0] == 0:
            self._length = 0
        self._person.urgency = round(float(scores[0]), 2)
        is_too_soon = 0 < self._length < self._shortest
        decision = super()._hand_over(step._replace(p=EXPERT_DRIVES) if is_too_soon else step, scores)
        self._length = self._length + 1 if decision.takeovers[0] else 0
        return decision


class WatchedGate(Gate):
    """Any gate, with its last decision kept for the console."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self.last: dict[str, Any] = {}

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        return self._gate.receive(snapshot, student)

    def decide(self, step: Step) -> Decision:
        decision = self._gate.decide(step)
        answered = decision.expert_actions is not step.student_actions
        self.last = {
            "student": step.student_actions[0].ravel().tolist(),
            "person": decision.expert_actions[0].ravel().tolist() if answered else None,
            "takeover": bool(decision.takeovers[0]),
            "gap": float(decision.gaps[0]),
            "p": None if step.p == EXPERT_DRIVES else step.p,
        }
        return decision

    def take_sums(self) -> Sums:
        return self._gate.take_sums()
