"""A rollout actor whose expert is at the console."""

from dataclasses import dataclass, replace
from functools import cached_property

from adapmen_ray.core.gates import Gate
from adapmen_ray.core.messages import Broadcast, Chunk
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.rollout import Rollout
from adapmen_ray.fleet.worker import Receipt, Worker
from adapmen_ray.human.controls import Controls, controls_of
from adapmen_ray.human.gates import HelpGate, OperatorGate, WatchedGate
from adapmen_ray.human.person import Person
from adapmen_ray.human.rollout import PersonRollout


@dataclass(frozen=True)
class PersonReceipt(Receipt):
    is_empty: bool
    is_engaged: bool


class PersonWorker(Worker):
    def __init__(self, desk: Host, source: ExpertSource, job: Job, index: int, first_episode: int = 0) -> None:
        """`source` has the Q to gate with, if there is one."""
        super().__init__(job, index, first_episode)
        self._person, self._source = Person(desk, index), source
        self._controls = controls_of(self._env)

    def controls(self) -> Controls:
        return self._controls

    @cached_property
    def _teacher(self) -> Teacher:
        return replace(self._source, expert=self._person).teacher(self._env.observation_space, self._env.action_space)

    def _make_gate(self) -> Gate:
        if self._settings.method == "hg-dagger":
            return OperatorGate(self._person, self._teacher)
        if self._settings.method == "thrifty-dagger":
            return HelpGate(self._parts, self._person, shortest_takeover=round(self._controls.frames_per_second))
        return super()._make_gate()

    @cached_property
    def _rollout(self) -> Rollout:
        gate, rate = WatchedGate(self._gate), self._controls.frames_per_second
        envs = self._make_batch(render_mode="rgb_array")
        return PersonRollout(envs, self._parts, self._teacher, gate, self._index, self._person, rate)

    def _roll_out(self, steps: int) -> Chunk:
        chunk = super()._roll_out(steps)
        self._is_empty = not chunk.steps and not len(chunk.labels.get("action", ()))
        return chunk

    def sample(self, parcel: Parcel[Broadcast], version: int, steps: int) -> PersonReceipt:
        receipt = super().sample(parcel, version, steps)
        return PersonReceipt(**vars(receipt), is_empty=self._is_empty, is_engaged=self._person.is_engaged)
