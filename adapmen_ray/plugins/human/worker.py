"""The expert of this rollout actor is at the console."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from adapmen_ray.core.expert import Expert
from adapmen_ray.core.messages import PolicySnapshot, SampleBatch
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.rollout import HandOver, RolloutWorker, SampleResult
from adapmen_ray.plugins.human.controls import Controls, controls_of
from adapmen_ray.plugins.human.gates import HelpGate, OperatorGate
from adapmen_ray.plugins.human.measures import STOPS
from adapmen_ray.plugins.human.person import Person
from adapmen_ray.plugins.human.runner import PersonRunner
from adapmen_ray.plugins.human.server import Console


@dataclass(frozen=True)
class PersonSampleResult(SampleResult):
    """This result also tells the schedule whether the actor has the person's attention, and whether they are done."""

    is_engaged: bool
    is_finished: bool


class PersonWorker(RolloutWorker):
    """Where a method's gate stands in for a person, the real one takes its place."""

    checks_labels = False  # Nobody gives the same answer twice.

    def __init__(
        self, console: Actor[Console], source: ExpertSource, job: Job, index: int, first_episode: int = 0
    ) -> None:
        """Connect to the console. `source` has the Q to gate with, if there is one."""
        super().__init__(job, index, first_episode)
        self._person, self._source = Person(console, index), source
        self._controls = controls_of(self._env)

    def controls(self) -> Controls:
        return self._controls

    @cached_property
    def _expert(self) -> Expert:
        expert = replace(self._source, expert=self._person).load(self._job.task, self._env)
        expert.has_shortfalls = False  # A fitted Q may gate a person, but their choices are the labels.
        return expert

    @cached_property
    def _runner(self) -> PersonRunner:
        method, rate = self._recipe.method(), self._controls.frames_per_second
        gates: dict[str | None, Any] = {
            OperatorGate.name: partial(OperatorGate, person=self._person, counter=self._expert),
            HelpGate.name: partial(HelpGate, person=self._person, shortest_takeover=round(rate)),
        }
        method.gate = gates.get(self._recipe.gate.gate_name, method.gate)
        envs = self._make_batch(render_mode="rgb_array")
        return PersonRunner(envs, self._gated_policy(method), self._index, self._open_journal(), self._person, rate)

    def _receive(self, snapshot: PolicySnapshot) -> None:
        super()._receive(replace(snapshot, label_probability=1))  # A person's label is never dropped for a budget.

    def _result_of(self, batch: SampleBatch, started: float) -> PersonSampleResult:
        result, person = super()._result_of(batch, started), self._person
        result = replace(result, is_empty=result.is_empty and STOPS not in batch.sums)
        return PersonSampleResult(**vars(result), is_engaged=person.is_engaged, is_finished=self._runner.is_finished)

    def hand_over(self, last_seen: ObjectHandle[SampleBatch] | None) -> HandOver:
        """Also give up the labels that are held for a discard."""
        batches, spent = super().hand_over(last_seen)
        if self._snapshot_key is not None:
            with contextlib.suppress(AdapMenError):  # The console may be what has failed.
                self._person.stop()
            if STOPS in (last := self._runner.last_batch(self._snapshot, can_step=self._mid_episode)).sums:
                batches.append(self._handle.reply(last))
        return HandOver(batches, spent)
