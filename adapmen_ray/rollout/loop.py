"""This is the sampling half of Algorithm 1: step the environments under the gate, and keep a record of each step."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from adapmen_ray.budget.spending import UNLIMITED, Grant, Spending
from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.expert import Expert
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import PolicySnapshot, Step, Sums
from adapmen_ray.core.method import Method
from adapmen_ray.core.plan_follower import PlanFollower
from adapmen_ray.core.step_expert import StepExpert
from adapmen_ray.envs.batch import EnvBatch, check_observations
from adapmen_ray.rollout.answers import AnsweredLater, AnsweredNow, Answers, Decided, NoGate
from adapmen_ray.rollout.hazards import Hazards
from adapmen_ray.rollout.idling import Idling
from adapmen_ray.rollout.records import Record
from adapmen_ray.rollout.stopping import StopSign
from adapmen_ray.rollout.teacher import SoundAnswers, Teacher
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.policy import Policy
from adapmen_ray.transfers import to_host


class Rollout:
    """A rollout runs the student under the expert's supervision, on NumPy's arrays or on a simulator's tensors."""

    def __init__(
        self,
        envs: EnvBatch,
        method: Method,
        architecture: Architecture,
        expert: Expert,
        time_limit: int | None,
        generator: np.random.Generator,
        teacher: Teacher | None = None,
    ) -> None:
        """Make the method's parts. `teacher` is the expert on the environments' device, if it can answer there."""
        self.envs, self.method, self.architecture, self.expert, self.teacher = (
            envs,
            method,
            architecture,
            expert,
            teacher,
        )
        self.time_limit, settings = time_limit, method.settings
        self.with_shortfalls = bool(settings.learner.soft_labels) and expert.has_shortfalls
        asking = StepExpert(expert, architecture.head, self.with_shortfalls, teacher.ask if teacher else None)
        context = GateContext(
            asking, architecture, settings, method.options, time_limit, generator, method.labels_every_query
        )
        self.policy, self.ask_rule = Policy(architecture, envs.device), method.build_ask_rule(context)
        # A row that never happened has no past, which a student with memory would need.
        makes_labels = method.trainer.takes_derived_labels and not architecture.memory
        self.plans = PlanFollower(architecture, settings, generator, makes_labels)
        self._answers: Answers
        self.gate: Gate
        if settings.ask == "later":
            self.gate, self._answers = NoGate(context), AnsweredLater(self.with_shortfalls)
        else:
            self.gate, now = method.build_gate(context), AnsweredNow(asking, self.plans)
            self._answers = SoundAnswers(now, teacher) if teacher else now
        explores = getattr(type(self.gate), "add_exploration", None) is not Gate.add_exploration
        self._explore = self.gate.add_exploration if explores else None
        self.spending = Spending(settings, envs.count, generator)
        # A demonstration has no gaps, and a gate that asks by itself may need any step.
        may_idle = settings.idle_share < 1 and self.ask_rule and not self.ask_rule.spends_budget_at_once
        self._idling = Idling(settings.idle_share) if may_idle else None
        self._hazards = (
            Hazards(layout) if method.avoids_costs and (layout := architecture.input_layout).vectors else None
        )
        self.records: list[Record] = []  # The steps that nobody has taken away yet.
        # It is told the queries and the seconds of each answered step, before that step is taken.
        self.on_answer: Callable[[int, float], None] | None = None

    def receive(self, snapshot: PolicySnapshot) -> None:
        """Take the learner's newest weights, p and extras."""
        self.snapshot, self.spending.label_probability = snapshot, snapshot.label_probability
        self.architecture.measure_as(snapshot.weights)
        self.policy.load(snapshot.graph, snapshot.weights, with_features=Novelty.is_in(snapshot))
        for part in (self.ask_rule, self.gate):
            if part:
                part.receive(snapshot)

    def step(self) -> None:
        """Take one step of every copy. These lines are the whole algorithm, apart from learning."""
        step = self._proposal()
        step = self._with_granted_queries(step)
        decision = self.gate.decide(self._answers.begin(step))
        record = self._record(step, self._answers.conclude(decision))
        self._execute(record)

    def _proposal(self) -> Step:
        """Let the student propose an action for each copy."""
        envs, architecture, policy = self.envs, self.architecture, self.policy
        self._counted = counted = self._idling.counted(envs) if self._idling else envs.live
        count = envs.live_count if counted is envs.live else int(np.count_nonzero(counted))
        storable, rate = self.spending.offer(counted, count)
        if self.expert.takes_info:
            self.expert.see(envs.infos)
        self._before, started = (self.expert.queries, self.expert.seconds), perf_counter()
        sees_columns = architecture.input_layout is architecture.label_layout
        inputs = envs.columns if sees_columns else architecture.inputs_of(envs.columns)
        elapsed = envs.elapsed if envs.device is None else envs.elapsed_on_device
        if policy.state is not None:
            policy.begin_episodes(elapsed == 0)
        inputs, outputs, actions, features = policy.propose(inputs, envs.masks, self._explore)
        if envs.device is not None and (self.teacher is None or envs.masks is not None):
            # Paid queries are chosen and counted on the host. The observations and the features stay where they are.
            (outputs, actions), elapsed = to_host((outputs, actions)), envs.elapsed
        self._student_seconds += perf_counter() - started
        seen = envs.observations, inputs, outputs, actions, elapsed
        near_a_cost, infos = self._hazards.near(inputs) if self._hazards else None, self.expert.infos
        return Step(*seen, self.snapshot.p, storable, rate, envs.masks, features, None, infos, near_a_cost)

    def _with_granted_queries(self, step: Step) -> Step:
        """Let the ask rule choose rows, and keep those that the budget can pay for."""
        needless = self._answers.recall(step)
        if self.ask_rule is None:  # The gate then asks about whichever rows it needs.
            return step
        wanted = self.ask_rule.choose(step) if needless is None else self.ask_rule.choose(step) & ~needless
        step = step._replace(chosen=self.expert.affordable(wanted if step.storable is None else wanted & step.storable))
        self.ask_rule.note_granted(step)
        return step

    def _record(self, step: Step, decided: Decided) -> Record:
        """Keep the step before it is taken, since its answer is paid for whatever becomes of it."""
        envs, expert, (queries, seconds) = self.envs, self.expert, self._before
        record = Record(envs.live, self._counted, envs.episodes, envs.elapsed, envs.columns, step, decided)
        self.records.append(record)
        if self.on_answer and (expert.queries > queries or decided.planned):
            self.on_answer(expert.queries - queries, expert.seconds - seconds)
        if step.chosen is not None or expert.allowance is not None:
            self.spending.asked += int(np.count_nonzero(decided.asked)) - decided.planned
        return record

    def _execute(self, record: Record) -> None:
        self.policy.executed(actions := record.decided.actions)
        started, outcome = perf_counter(), self.envs.step(actions)
        if self.envs.device is not None and self.teacher is None:  # A teacher's steps are checked when they end.
            check_observations(self.envs.is_finite)
        record.outcome = outcome
        self._stepping_seconds += perf_counter() - started
        if self._hazards:
            self._hazards.add(record)

    def begin_request(self) -> None:
        """Reset the expert's counts, to which test episodes may have added since the last request."""
        self.expert.queries, self.expert.seconds, self.records = 0, 0.0, []
        self.expert.take_sums()

    def begin_episodes(self) -> None:
        """Start new episodes, unless the present ones can go on."""
        if not self.envs.is_under_way:
            self.envs.restart()

    def take_steps(self, steps: int, grant: Grant = UNLIMITED, is_done: Callable[[], bool] = bool) -> Sums:
        """Add about this many steps to `records`, and return the seconds that each part took."""
        spending, stop_sign, started = self.spending, StopSign(self.method.settings.actors > 0), perf_counter()
        self.begin_episodes()
        self._student_seconds, self._stepping_seconds, waited = 0.0, perf_counter() - started, self.expert.seconds
        spending.begin(steps, grant)
        self.step()
        # Copies that spend a step on a reset leave a few steps over, which must not cost a whole batch more.
        while spending.steps_left > self.envs.count // 2 and not (stop_sign.is_up() or is_done()):
            self.step()
        seconds = {"environment": self._stepping_seconds, "student": self._student_seconds}
        seconds["expert"] = 0.0 if isinstance(self.gate, NoGate) else self.expert.seconds - waited
        return seconds | {"gate": perf_counter() - started - sum(seconds.values())}

    def take_sums(self) -> Sums:
        """Return the named numbers that the parts have gathered since the last call."""
        return self.gate.take_sums() | self.plans.take_sums() | self.envs.step_counts.take() | self.expert.take_sums()
