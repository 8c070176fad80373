"""A rollout actor whose expert is at the console."""

from dataclasses import dataclass, replace
from functools import cached_property

from adapmen_ray.core.gate import Gate
from adapmen_ray.core.messages import Grant, PolicySnapshot
from adapmen_ray.experts.counted import CountedExpert
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.rollout import RolloutWorker, SampleResult
from adapmen_ray.fleet.workers.runner import Runner
from adapmen_ray.methods.hg_dagger import HGDAgger
from adapmen_ray.methods.thrifty_dagger import ThriftyDAgger
from adapmen_ray.plugins.human.controls import Controls, controls_of
from adapmen_ray.plugins.human.gates import HelpGate, OperatorGate, WatchedGate
from adapmen_ray.plugins.human.person import Person
from adapmen_ray.plugins.human.runner import PersonRunner
from adapmen_ray.plugins.human.server import Console


@dataclass(frozen=True)
class PersonSampleResult(SampleResult):
    """With what the schedule must know of the person."""

    is_engaged: bool


class PersonWorker(RolloutWorker):
    """Where a method's gate stands in for a person, the real one takes its place."""

    def __init__(
        self, console: Actor[Console], source: ExpertSource, job: Job, index: int, first_episode: int = 0
    ) -> None:
        """`source` has the Q to gate with, if there is one."""
        super().__init__(job, index, first_episode)
        self._person, self._source = Person(console, index), source
        self._controls = controls_of(self._env)

    def controls(self) -> Controls:
        return self._controls

    @cached_property
    def _expert(self) -> CountedExpert:
        return replace(self._source, expert=self._person).load(self._job.task, self._env)

    def _make_gate(self) -> Gate:
        if isinstance(self._method, HGDAgger):
            return OperatorGate(self._context, self._person, self._expert)
        if isinstance(self._method, ThriftyDAgger):
            return HelpGate(self._context, self._person, shortest_takeover=round(self._controls.frames_per_second))
        return super()._make_gate()

    @cached_property
    def _runner(self) -> Runner:
        gate, rate = WatchedGate(self._gate), self._controls.frames_per_second
        envs = self._make_batch(render_mode="rgb_array")
        return PersonRunner(envs, self._method, self._context, self._expert, gate, self._index, self._person, rate)

    def sample(
        self, snapshot: ObjectHandle[PolicySnapshot], steps: int, grant: Grant | None = None
    ) -> PersonSampleResult:
        result = super().sample(snapshot, steps, grant)
        return PersonSampleResult(**vars(result), is_engaged=self._person.is_engaged)
