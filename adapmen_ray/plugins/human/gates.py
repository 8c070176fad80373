"""These gates take the place of a method's own when the expert is a person."""

import numpy as np

from adapmen_ray.core.expert import Expert
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import Decision, Step
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.methods.thrifty_dagger import ThriftyGate
from adapmen_ray.plugins.human.person import Person


class OperatorGate(Gate):
    """In HG-DAgger the person drives the first round, and after that decides alone when to take over."""

    name = "operator"

    def __init__(self, context: GateContext, person: Person, counter: Expert) -> None:
        super().__init__(context)
        self._person, self._counter = person, counter

    def decide(self, step: Step) -> Decision:
        actions = self._person.ask(step.observations, "steer" if step.p == EXPERT_DRIVES else "watch")
        takeovers = np.array([actions is not None])
        self._counter.queries += int(takeovers[0])
        return Decision(step.student_actions if actions is None else actions, takeovers.astype(np.float64), takeovers)


class HelpGate(ThriftyGate):
    """This is ThriftyDAgger's gate, in which a takeover lasts long enough for a person to do something with it."""

    name = "help"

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
