"""In each step of Algorithm 1 the student proposes, the expert is asked, and the gate decides who acts."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.expert import Answer, Expert
from adapmen_ray.core.gate import GateContext
from adapmen_ray.core.messages import Decision, PolicySnapshot, Rows, Step, where_rows
from adapmen_ray.core.method import Method
from adapmen_ray.core.plan_follower import PlanFollower
from adapmen_ray.core.step_expert import StepExpert
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.policy import Policy


class GatedStep(NamedTuple):
    """This is all that was decided on one step, with a row for each environment copy."""

    step: Step
    answer: Answer  # Its valid rows can become labels.
    asked: np.ndarray  # This includes the queries that failed.
    scores: np.ndarray
    takeovers: np.ndarray
    actions: np.ndarray  # Those to execute.
    planned: int = 0  # How many of the `asked` rows an earlier plan answered.
    derived: Rows | None = None  # The labels that follow from this step's new plans.


class GatedPolicy:
    """This is the student under the expert's supervision, as training and the clip run it."""

    def __init__(
        self,
        method: Method,
        architecture: Architecture,
        expert: Expert,
        time_limit: int | None,
        generator: np.random.Generator,
    ) -> None:
        self.method, self.expert, settings = method, expert, method.settings
        self.with_shortfalls = bool(settings.learner.soft_labels) and expert.has_shortfalls
        self._step_expert = StepExpert(expert, architecture.head, self.with_shortfalls)
        self.context = context = GateContext(
            self._step_expert, architecture, settings, method.options, time_limit, generator, method.labels_every_query
        )
        self.policy, self.ask_rule = Policy(architecture), method.build_ask_rule(context)
        # Under `ask=later` no answer comes in time for a gate.
        self.gate = method.build_gate(context) if settings.ask == "now" else None
        # A row that never happened has no past, which a student with memory would need.
        makes_labels = method.trainer.takes_derived_labels and not architecture.memory
        self.plans = PlanFollower(architecture, settings, generator, makes_labels)
        self.student_seconds = 0.0

    def receive(self, snapshot: PolicySnapshot) -> None:
        """Take the learner's newest weights, p and extras."""
        self._p, self._label_probability = snapshot.p, snapshot.label_probability
        self.context.architecture.measure_as(snapshot.weights)
        self.policy.load(snapshot.graph, snapshot.weights, with_features=Novelty.is_in(snapshot))
        for part in (self.ask_rule, self.gate):
            if part:
                part.receive(snapshot)

    def act(
        self,
        observations: Any,
        inputs: Inputs,
        elapsed: np.ndarray,
        masks: np.ndarray | None = None,
        live: np.ndarray | None = None,
        rate: float = 1,
    ) -> GatedStep:
        """Decide one step of every copy. `live` is false for a copy that only resets, and `Step` has the rest."""
        started = perf_counter()
        if self.policy.state is not None:
            self.policy.reset(elapsed == 0)
        explore = self.gate.add_exploration if self.gate else None
        inputs, outputs, proposed, features = self.policy.propose(inputs, masks, explore)
        self.student_seconds += perf_counter() - started

        storable = live
        if self._label_probability < 1:  # This is drawn before any query, so that no answer is paid for and dropped.
            drawn = self.context.generator.random(len(elapsed)) < self._label_probability
            storable = drawn if live is None else drawn & live
        step = Step(
            observations,
            inputs,
            outputs,
            proposed,
            elapsed,
            self._p,
            storable,
            rate,
            masks,
            features,
            None,
            self.expert.infos,
        )
        step, planned = self._choose_queries(step, self.plans.recall(step))
        self._step_expert.begin(step, planned)
        gated = self._settle(step, self.gate.decide(step)) if self.gate else self._leave_to_the_student(step)
        if self.plans.is_following or self._step_expert.plans is not None:
            gated = self._follow_plans(gated, planned)
        self.policy.executed(gated.actions)
        return gated

    def _choose_queries(self, step: Step, planned: Answer | None) -> tuple[Step, Answer | None]:
        """Return the step with its chosen rows, and what is left for the plans to answer."""
        if self.ask_rule is None:
            return step, planned
        wanted = self.ask_rule.choose(step)
        if planned is not None and step.p == EXPERT_DRIVES:  # Otherwise a fresh answer takes a plan's place.
            wanted = wanted & ~planned.given
        step = step._replace(chosen=self.expert.affordable(wanted if step.storable is None else wanted & step.storable))
        self.ask_rule.note_granted(step)
        if planned is None or step.chosen is None or not (left := planned.given & ~step.chosen).any():
            return step, None
        return step._replace(chosen=step.chosen | left), planned._replace(given=left)

    def _follow_plans(self, gated: GatedStep, planned: Answer | None) -> GatedStep:
        step, failed = gated.step, gated.asked & ~gated.answer.given
        answer, takeovers = self.plans.insist(step, gated.answer, failed, gated.takeovers)
        actions = where_rows(takeovers, answer.actions, step.student_actions)
        derived = self.plans.advance(step, self._step_expert.plans, actions)
        count = 0 if planned is None else int(np.count_nonzero(planned.given & gated.asked))
        return gated._replace(answer=answer, takeovers=takeovers, actions=actions, planned=count, derived=derived)

    def _settle(self, step: Step, decision: Decision) -> GatedStep:
        answer, scores, takeovers = self._step_expert.conclude(decision)
        actions = where_rows(takeovers, answer.actions, step.student_actions)
        asked = self._step_expert.asked
        return GatedStep(
            step, answer, asked if asked is answer.given else asked | answer.given, scores, takeovers, actions
        )

    def _leave_to_the_student(self, step: Step) -> GatedStep:
        assert step.chosen is not None
        none = np.zeros_like(step.chosen)
        shortfalls = np.zeros(step.outputs.shape, np.float32) if self.with_shortfalls else None
        answer = Answer(step.student_actions, none, shortfalls=shortfalls)
        return GatedStep(step, answer, step.chosen, np.zeros(len(none)), none, step.student_actions)
