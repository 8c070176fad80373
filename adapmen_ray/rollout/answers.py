"""On each step the gate's answers come from the expert, from its earlier plans, or not at all until later."""

from typing import NamedTuple, Protocol

import numpy as np

from adapmen_ray.core.expert import Answer
from adapmen_ray.core.gate import Gate
from adapmen_ray.core.messages import Decision, Rows, Step, flags, where_rows
from adapmen_ray.core.plan_follower import PlanFollower
from adapmen_ray.core.step_expert import StepExpert
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.transfers import Array


class Decided(NamedTuple):
    """This is all that was decided on one step, with a row for each environment copy."""

    answer: Answer  # Its valid rows can become labels.
    asked: np.ndarray  # This includes the queries that failed.
    scores: Array
    takeovers: Array
    actions: Array  # Those to execute.
    planned: int = 0  # How many of the `asked` rows an earlier plan answered.
    derived: Rows | None = None  # The labels that follow from this step's new plans.
    is_sound: Array = None  # On a device, false where the answer is NaN. `given` cannot wait to know that.


class Answers(Protocol):
    """The loop calls these three in turn, with the ask rule after the first and the gate after the second."""

    def recall(self, step: Step) -> np.ndarray | None:
        """Return the rows on which a query would be wasted, if there are any."""

    def begin(self, step: Step) -> Step:
        """Take the step with its chosen rows, and return it as the gate is to see it."""

    def conclude(self, decision: Decision) -> Decided: ...


class AnsweredNow:
    """The expert answers what the gate asks, and its plans go on answering for their copies with no new query."""

    def __init__(self, expert: StepExpert, plans: PlanFollower) -> None:
        self._expert, self._plans = expert, plans

    def recall(self, step: Step) -> np.ndarray | None:
        self._planned = planned = self._plans.recall(step)
        # Once the student drives, a fresh answer takes a plan's place.
        return planned.given if planned is not None and step.p == EXPERT_DRIVES else None

    def begin(self, step: Step) -> Step:
        if self._planned is not None and step.chosen is not None:
            left = self._planned.given & ~step.chosen
            self._planned = self._planned._replace(given=left) if left.any() else None
            step = step._replace(chosen=step.chosen | left)
        self._step = step
        self._expert.begin(step, self._planned)
        return step

    def conclude(self, decision: Decision) -> Decided:
        step, (answer, scores, takeovers) = self._step, self._expert.conclude(decision)
        asked = self._expert.asked if self._expert.asked is answer.given else self._expert.asked | answer.given
        if not self._plans.is_following and self._expert.plans is None:
            return Decided(answer, asked, scores, takeovers, executed(step, answer, takeovers))
        answer, takeovers = self._plans.insist(step, answer, asked & ~answer.given, takeovers)
        actions = executed(step, answer, takeovers)
        planned = 0 if self._planned is None else int(np.count_nonzero(self._planned.given & asked))
        derived = self._plans.advance(step, self._expert.plans, actions)
        return Decided(answer, asked, scores, takeovers, actions, planned, derived)


def executed(step: Step, answer: Answer, takeovers: Array) -> Array:
    if isinstance(takeovers, np.ndarray) and not np.count_nonzero(takeovers):  # A device is not asked that.
        return step.student_actions
    return where_rows(takeovers, answer.actions, step.student_actions)


class NoGate(Gate):
    """Under `ask=later` no answer comes in time, and so the student always acts."""

    takes_tensors = True

    def decide(self, step: Step) -> Decision:
        count = len(step.outputs)
        return Decision(step.student_actions, np.zeros(count), flags(count, False))


class AnsweredLater:
    """This asks nothing. The chosen rows count as asked, and whoever takes the records puts them to the expert."""

    def __init__(self, with_shortfalls: bool) -> None:
        self._with_shortfalls = with_shortfalls

    def recall(self, step: Step) -> None:
        return None

    def begin(self, step: Step) -> Step:
        self._step = step
        return step

    def conclude(self, decision: Decision) -> Decided:
        step, none = self._step, decision.takeovers
        assert step.chosen is not None
        shortfalls = np.zeros(step.outputs.shape, np.float32) if self._with_shortfalls else None
        answer = Answer(step.student_actions, none, shortfalls=shortfalls)
        return Decided(answer, step.chosen, decision.gaps, none, step.student_actions)
