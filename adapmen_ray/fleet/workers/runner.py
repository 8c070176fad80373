"""This is the sampling half of Algorithm 1: step the environments under the gate, and sum the steps up as a batch."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.gated_policy import GatedPolicy
from adapmen_ray.core.messages import (
    ALL_TIMED_PARTS,
    TIMED_PARTS,
    Episode,
    Grant,
    PolicySnapshot,
    Rows,
    SampleBatch,
    Sums,
    executed_actions,
    join_rows,
    rows_of,
    select_rows,
    stamped,
)
from adapmen_ray.core.threshold import histogram
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.envs.episodes import check_finite
from adapmen_ray.experts.cost_notice import CostNotice
from adapmen_ray.fleet.journal_writer import JournalWriter
from adapmen_ray.fleet.stopping import StopSign
from adapmen_ray.fleet.workers.idling import Idling
from adapmen_ray.fleet.workers.records import Answered, Hindsight, Record, as_rows
from adapmen_ray.fleet.workers.thinning import Thinning
from adapmen_ray.runs.journal import Entry
from adapmen_ray.spaces.layout import as_next

# It takes each step's observations, the steps' rows, and which of those have an answer.
StepCheck = Callable[[list[Any], Rows, np.ndarray], None]
IDLE_STEPS = "idle_steps"  # Steps that were not taken, and only let the learner go on through its `steps`.
UNCOUNTED_STEPS = "uncounted_steps"  # Steps that were taken, and that `idle_share` leaves out of `steps`.


class Runner:
    """A runner takes the steps of one request, and turns them into labels and counts."""

    def __init__(self, envs: EnvBatch, gated: GatedPolicy, actor: int, journal: JournalWriter | None = None) -> None:
        self.envs, self.gated, self._actor, self._journal = envs, gated, actor, journal
        self._expert, self._method, self._architecture = gated.expert, gated.method, gated.context.architecture
        settings, ask_rule = gated.method.settings, gated.method.ask_rule_in_use
        self.on_steps: StepCheck | None = None  # It sees the steps of each whole request.
        self._thinning = Thinning(settings, envs.count)
        self._idle_batch: SampleBatch | None = None
        self._records: list[Record] = []  # The steps of the present request, until they are summed up.
        self._late: list[Answered] = []  # Its answers about steps before a crash.
        self._noted_steps = self._noted_queries = self._version = 0  # The first two are those in the journal.
        self._notice = CostNotice(settings, gated.context.time_limit, is_due=actor == 0)
        self._stops_with_the_budget = ask_rule is not None and ask_rule.spends_budget_at_once
        # A demonstration has no gaps, and a gate that asks by itself may need any step.
        may_idle = settings.idle_share < 1 and ask_rule is not None and not self._stops_with_the_budget
        self._idling = Idling(settings.idle_share) if may_idle else None
        steps_back = ask_rule.steps_before_a_crash if ask_rule and settings.query_budget else ()
        # The episode has moved on, so an expert that reads the simulator or follows the actions cannot answer.
        knows_only_the_present = self._expert.is_stateful or self._expert.follows_actions
        looks_back = steps_back and settings.ask == "now" and not knows_only_the_present
        self._hindsight = (
            Hindsight(steps_back, self._architecture.head, self._thinning.recorded) if looks_back else None
        )

    def receive(self, snapshot: PolicySnapshot) -> None:
        self.gated.receive(snapshot)

    def begin_request(self) -> None:
        """Reset the counts, to which test episodes may have added since the last request."""
        self._expert.queries, self._expert.seconds, self._records = 0, 0.0, []
        self._late, self._noted_steps, self._noted_queries = [], 0, 0
        self._expert.take_sums()

    @property
    def queries_spent(self) -> int:
        """Return how much of the present request's grant is used."""
        return self._expert.queries

    def sample(self, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        expert, self._version = self._expert, snapshot.version
        if grant:
            expert.allowance, expert.before_query = grant.allowance, self._journal.announce if self._journal else None
        try:
            if grant and self._stops_with_the_budget and grant.allowance < steps:
                return self._signed_off(self._spend_what_is_left(snapshot, steps, grant.allowance))
            batch = self._summarise(*self._take_steps(steps, grant), snapshot)
            if self._stops_with_the_budget:  # The budget may end with this very request.
                self._idle_batch = emptied(batch)
            return self._signed_off(batch)
        finally:
            expert.allowance = expert.before_query = None

    def _signed_off(self, batch: SampleBatch) -> SampleBatch:
        """Give a finished batch the name of its journal file."""
        if self._journal is None:
            return batch
        self._journal.forget_pending()
        return replace(batch, journal=self._journal.turn_over())

    def salvage(self, snapshot: PolicySnapshot) -> SampleBatch | None:
        """Sum up the steps of a request that an exception has cut off, or return None if it took none."""
        if not (records := self._records):
            return None
        # Some copies may have ended an episode within the step that failed.
        self.envs.finished = self.envs.finished[: sum(np.count_nonzero(record.ended) for record in records)]
        return self._signed_off(self._summarise(records, dict.fromkeys(ALL_TIMED_PARTS, 0.0), snapshot, is_whole=False))

    def _spend_what_is_left(self, snapshot: PolicySnapshot, steps: int, left: int) -> SampleBatch:
        def is_spent() -> bool:
            return self._expert.queries >= left and not self.gated.plans.is_following

        if not is_spent() or self._idle_batch is None:  # Even an idle batch needs the shapes of the columns.
            batch = self._summarise(*self._take_steps(steps, None, is_spent), snapshot)
            self._idle_batch = emptied(batch)
        else:
            batch = replace(emptied(self._idle_batch), version=snapshot.version)
        idle = max(steps - batch.steps, 0) if is_spent() else 0  # It may have been cut short.
        return replace(batch, steps=batch.steps + idle, sums=batch.sums | {IDLE_STEPS: idle})

    def _take_steps(
        self, steps: int, grant: Grant | None, is_done: Callable[[], bool] = bool
    ) -> tuple[list[Record], Sums]:
        """Step the environments, and return a record of each step and the seconds that each part took."""
        envs, expert, architecture, journal = self.envs, self._expert, self._architecture, self._journal
        records, sees_columns = self._records, architecture.input_layout is architecture.label_layout
        steps_left, asked, stop_sign = steps, 0, StopSign(on_ray=self._method.settings.actors > 0)
        started, stepping, self.gated.student_seconds = perf_counter(), 0.0, 0.0
        # Copies that spend a step on a reset leave a few steps over, which must not cost a whole batch more.
        while steps_left > (envs.count // 2 if records else 0) and not (records and (stop_sign.is_up() or is_done())):
            rate = grant.rate(steps, steps_left, asked) if grant else 1
            live, episodes, columns = envs.live, envs.episodes, envs.columns
            counted = self._idling.counted(envs) if self._idling else live
            count = envs.live_count if counted is live else int(np.count_nonzero(counted))
            steps_left -= count
            inputs = columns if sees_columns else architecture.inputs_of(columns)
            askable, rate = self._askable(counted, count, steps, rate)
            expert.see(envs.infos)
            queries, seconds = expert.queries, expert.seconds

            gated = self.gated.act(envs.observations, inputs, envs.elapsed, envs.masks, askable, rate)
            try:
                is_paid = expert.queries > queries or gated.planned
                if is_paid and journal and journal.is_worth_it(expert.seconds - seconds):
                    self._write_to_journal(journal, Record.unfinished(live, counted, episodes, columns, gated))
                decided = perf_counter()
                records.append(Record(live, counted, episodes, columns, gated, envs.step(gated.actions)))
            except BaseException:  # The answer is paid for, whatever became of the step.
                records.append(Record.unfinished(live, counted, episodes, columns, gated))
                raise
            stepping += perf_counter() - decided

            if grant:
                asked += int(np.count_nonzero(gated.asked)) - gated.planned
            if self._notice.is_due and self.gated.gate:
                self._notice.add(expert.queries - queries, expert.seconds - seconds)
        student, waited = self.gated.student_seconds, expert.seconds if self.gated.gate else 0.0
        gate = perf_counter() - started - stepping - student - waited
        return records, {"environment": stepping, "student": student, "expert": waited, "gate": gate}

    def _askable(self, counted: np.ndarray, count: int, steps: int, rate: float) -> tuple[np.ndarray | None, float]:
        """Return the copies about which the expert may be asked, and the rate at which they spend the share of all."""
        if (storable := self._thinning.storable(steps, self.gated.context.generator)) is None:
            return None if count == self.envs.count else counted, rate
        askable = storable & counted
        return askable, min(rate * count / (int(askable.sum()) or 1), 1)

    def _write_to_journal(self, journal: JournalWriter, present: Record) -> None:
        """Write the steps since the last entry. This comes before the present one is taken, which may never end."""
        records, self._noted_steps = [*self._records[self._noted_steps :], present], len(self._records) + 1
        rows, live = as_rows(records), np.concatenate([record.live for record in records])
        answered = Answered(self._labels(records, rows, self._version), _derived_in(records))
        history = self._history(rows, live) if self._architecture.memory else {}
        journal.add(self._entry_of(answered)._replace(takeovers=int((rows["takeover"] & live).sum()), history=history))

    def _entry_of(self, answered: Answered) -> Entry:
        queries, self._noted_queries = self._expert.queries - self._noted_queries, self._expert.queries
        return Entry(0, queries, 0, self._version, self.envs.next_episode, self._expert.sums, *answered)

    def _labels(self, records: list[Record], rows: Rows, version: int) -> Rows:
        stored = np.concatenate([record.gated.answer.given for record in records])
        if not self._method.labels_every_query:
            stored &= rows["takeover"]
        stored &= np.concatenate(
            [each.live if each.gated.step.storable is None else each.gated.step.storable for each in records]
        )
        return stamped(select_rows(rows, stored), actor=self._actor, version=version)

    def _ask_in_hindsight(self, hindsight: Hindsight, records: list[Record]) -> None:
        expert, plans = self._expert, self.gated.plans
        room = None if expert.allowance is None else expert.allowance - expert.queries
        if not (missed := hindsight.before_crashes(records, self.envs.finished, room, plans.queries_for_a_crash)):
            return
        # An expert that works row by row is asked so too, in order that each answer is safe before the next is begun.
        parts = [slice(None)] if expert.is_batched else [slice(row, row + 1) for row in range(len(missed[1]["step"]))]
        for query, rows in (rows_of(missed, part) for part in parts):
            answer = expert.ask(query._replace(with_shortfalls=self.gated.with_shortfalls, may_repeat=False))
            labels = stamped(answer.label(rows), actor=self._actor, version=self._version)
            self._late.append(Answered(labels, plans.derive(answer.plans, rows)))
            if self._journal:
                self._journal.add(self._entry_of(self._late[-1]))

    def _summarise(
        self, records: list[Record], seconds: Sums, snapshot: PolicySnapshot, is_whole: bool = True
    ) -> SampleBatch:
        rows, live = as_rows(records), np.concatenate([record.live for record in records])
        if is_whole:
            check_finite(rows["reward"][live])
            if self.on_steps:
                given = np.concatenate([each.gated.answer.given for each in records]) & live
                self.on_steps([each.gated.step.observations for each in records], rows, given)
        if self._hindsight and is_whole and Novelty.is_in(snapshot):
            waited = self._expert.seconds
            self._ask_in_hindsight(self._hindsight, records)
            seconds["expert"] += self._expert.seconds - waited
        answered = [Answered(self._labels(records, rows, snapshot.version), _derived_in(records)), *self._late]
        episodes, self.envs.finished, self._records = self.envs.finished, [], []
        counted = np.concatenate([record.counted for record in records])
        uncounted = int(live.sum() - counted.sum())
        return SampleBatch(
            version=snapshot.version,
            steps=int(counted.sum()),
            queries=self._expert.queries,
            takeovers=int((rows["takeover"] & live).sum()),
            gap_counts=histogram(rows["gap"][counted]),
            labels=join_rows(each.labels for each in answered),
            derived=join_rows(each.derived for each in answered),
            episodes=episodes,
            seconds=seconds,
            sums=self._take_sums() | ({UNCOUNTED_STEPS: uncounted} if uncounted else {}),
            every_step=self._every_step(rows, live, episodes) if self._method.trainer.needs_every_step else {},
            history=self._history(rows, live) if self._architecture.memory else {},
        )

    def _take_sums(self) -> Sums:
        own = self.gated.gate.take_sums() if self.gated.gate else {}
        return own | self.gated.plans.take_sums() | self.envs.step_counts.take() | self._expert.take_sums()

    def _history(self, rows: Rows, live: np.ndarray) -> Rows:
        steps = steps_of(rows, executed_actions(rows), self._architecture)
        if (recorded := self._thinning.recorded) is not None:
            live = live & np.resize(recorded, len(live))
        return select_rows(stamped(steps, actor=self._actor), live)

    def _every_step(self, rows: Rows, live: np.ndarray, episodes: list[Episode]) -> Rows:
        failed = (rows["terminated"] | rows["truncated"]) & live
        failed[failed] = [episode.failed for episode in episodes]
        names = (*self.envs.columns, *as_next(self.envs.columns), "takeover", "terminated")
        return select_rows(
            {name: rows[name] for name in names} | {"action": executed_actions(rows), "failed": failed}, live
        )


def _derived_in(records: list[Record]) -> Rows:
    return join_rows(record.gated.derived for record in records if record.gated.derived)


def emptied(batch: SampleBatch) -> SampleBatch:
    """Return a batch with the same columns, in which nothing happened."""
    labels, seconds = select_rows(batch.labels, slice(0)), dict.fromkeys(TIMED_PARTS, 0.0)
    return SampleBatch(batch.version, 0, 0, 0, np.zeros_like(batch.gap_counts), labels, [], seconds)
