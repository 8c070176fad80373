"""Take the steps of a request on the simulator's device, and bring only the chosen rows to the host."""

import math
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch

from adapmen_ray.checks.clipping import ClippingWatch
from adapmen_ray.core.expert import Expert, TensorPolicy
from adapmen_ray.core.messages import (
    TIMED_PARTS,
    Grant,
    PolicySnapshot,
    Rows,
    SampleBatch,
    Sums,
    executed_actions,
    join_rows,
    select_rows,
    stamped,
)
from adapmen_ray.core.method import Method
from adapmen_ray.core.threshold import EDGES
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.envs.batch import NOT_FINITE, Starts
from adapmen_ray.envs.episodes import check_finite
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.cost_notice import CostNotice
from adapmen_ray.fleet.stopping import StopSign
from adapmen_ray.fleet.workers.device.batch import DeviceBatch
from adapmen_ray.fleet.workers.device.gated_policy import DeviceGatedPolicy
from adapmen_ray.fleet.workers.runner import StepCheck
from adapmen_ray.fleet.workers.thinning import Thinning
from adapmen_ray.spaces.layout import as_next
from adapmen_ray.spaces.nesting import follow, nest
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.transfers import to_device, to_host

_WATCHED_COPIES = 8  # The checks see every step of these.
_FAILURE = "The expert's act gave NaN or infinity. Correct the expert, or check that it was made for this environment."


class _Record(NamedTuple):
    """This is what is kept of one step. Its tables have a row only for the copies that may be stored or are watched."""

    on_host: Rows
    on_device: dict[str, Any]
    watched: tuple[Any, torch.Tensor]  # The first copies' observations and answers, before any conversion.
    scores: torch.Tensor  # Of every copy.
    counts: torch.Tensor  # Of the answers and the takeovers.
    episodes: int  # Those that have ended in the request so far.


class DeviceRunner:
    """This stands in for a Runner where the teacher is a network, and is asked on every step."""

    def __init__(
        self,
        simulator: Simulator,
        starts: Starts,
        expert: Expert,
        teacher: TensorPolicy,
        method: Method,
        architecture: Architecture,
        actor: int,
        generator: np.random.Generator,
    ) -> None:
        self._expert, self._method, self._architecture, self._actor = expert, method, architecture, actor
        self._device, self._generator = simulator.device, generator
        self.envs = DeviceBatch(simulator, architecture.label_layout, architecture.head, starts)
        self._gated = DeviceGatedPolicy(method, architecture, teacher, simulator.time_limit, self._device)
        self.on_steps: StepCheck | None = None
        self._thinning = Thinning(method.settings, simulator.num_envs)
        self._clipping = ClippingWatch(architecture.action_space)
        self._notice = CostNotice(method.settings, simulator.time_limit, is_due=actor == 0)
        self._edges = to_device(EDGES, self._device)
        self._records: list[_Record] = []

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._architecture.measure_as(snapshot.weights)

    def begin_request(self) -> None:
        """Reset the counts, to which test episodes may have added since the last request."""
        self._expert.queries, self._records = 0, []
        self._expert.take_sums()

    @property
    def queries_spent(self) -> int:
        return self._expert.queries

    def sample(self, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        self._expert.stop_if_broken()
        started, gated, length = perf_counter(), self._gated, math.ceil(steps / self.envs.count)
        # All that is random is drawn on the host, so it is the same on any device, and travels with the weights.
        plans = [self._rows_to_keep(steps) for _ in range(length)]
        draws = [gated.draws_for(self.envs.count, self._generator) for _ in range(length)]
        weights, *sent = to_device((snapshot.weights, [each["copy"] for each in plans], draws), self._device)
        gated.student.load_state_dict(weights)
        stop_sign = StopSign(on_ray=self._method.settings.actors > 0)
        gated.student_seconds = gated.teacher_seconds = self._stepping_seconds = 0.0
        for plan, rows, own_draws in zip(plans, *sent, strict=True):
            self._records.append(self._take_step(plan, rows, own_draws, snapshot.p))
            if stop_sign.is_up():
                break
        if self._notice.is_due:
            self._notice.add(len(self._records) * self.envs.count, gated.teacher_seconds)
        seconds = {"environment": self._stepping_seconds, "student": gated.student_seconds}
        seconds["expert"] = gated.teacher_seconds
        return self._summarise(snapshot, seconds | {"gate": perf_counter() - started - sum(seconds.values())})

    def _rows_to_keep(self, steps: int) -> Rows:
        """Return the copies to keep of one step, and which of them may be stored."""
        storable = self._thinning.storable(steps, self._generator)
        storable = np.ones(self.envs.count, bool) if storable is None else storable
        copies = np.flatnonzero(storable | (np.arange(self.envs.count) < _WATCHED_COPIES))
        return {"copy": copies, "storable": storable[copies]}

    def _take_step(self, plan: Rows, rows: torch.Tensor, draws: torch.Tensor | None, p: float) -> _Record:
        envs, copies = self.envs, plan["copy"]
        observations, on_host = envs.observations, {"episode": envs.episodes, "step": envs.elapsed}
        step, decided = self._gated.act(observations, envs.elapsed_on_device, draws, p), perf_counter()
        on_device = envs.columns | {"student_action": step.student_actions, "action": step.actions}
        on_device |= {"gap": step.scores, "takeover": step.takeovers, "given": step.given}
        outcome = envs.step_and_keep(step.executed, rows)
        self._stepping_seconds += perf_counter() - decided
        check_finite(outcome.rewards)
        on_host |= {"reward": outcome.rewards, "terminated": outcome.terminated, "truncated": outcome.truncated}
        space = self._architecture.env_observation_space
        watched = nest(space, lambda path: follow(observations, path)[:_WATCHED_COPIES].clone())
        return _Record(
            plan | select_rows(on_host, copies),
            {name: values.index_select(0, rows) for name, values in on_device.items()} | as_next(outcome.next_columns),
            (watched, step.replies[:_WATCHED_COPIES].clone()),
            step.scores,
            torch.stack((step.given.sum(), step.takeovers.sum())),
            len(envs.finished),
        )

    def salvage(self, snapshot: PolicySnapshot) -> SampleBatch | None:
        """Sum up the whole steps of a request that an exception has cut off, or return None if there are none."""
        return self._summarise(snapshot, dict.fromkeys(TIMED_PARTS, 0.0)) if self._records else None

    def _summarise(self, snapshot: PolicySnapshot, seconds: Sums) -> SampleBatch:
        records, self._records, envs = self._records, [], self.envs
        gaps = self._histogram(torch.cat([each.scores for each in records]))
        sums = [each.counts for each in records], [each.watched for each in records], gaps, envs.is_finite
        rows, (counts, watched, gap_counts, is_finite) = self._fetch(records, sums)
        if not is_finite:
            raise AdapMenError(NOT_FINITE)
        for answers, _ in counts:
            self._expert.note_answers(np.arange(envs.count) < answers, AdapMenError(_FAILURE))
        is_watched, storable, given = rows.pop("copy") < _WATCHED_COPIES, rows.pop("storable"), rows.pop("given")
        self._check(watched, select_rows(rows, is_watched), given[is_watched])
        labels = select_rows(rows, storable & (given if self._method.labels_every_query else rows["takeover"]))
        episodes, envs.finished = envs.finished[: records[-1].episodes], []
        return SampleBatch(
            version=snapshot.version,
            steps=len(records) * envs.count,
            queries=self._expert.queries,
            takeovers=int(sum(takeovers for _, takeovers in counts)),
            gap_counts=gap_counts,
            labels=stamped(labels, actor=self._actor, version=snapshot.version),
            episodes=episodes,
            seconds=seconds,
            sums=envs.step_counts.take() | self._expert.take_sums(),
            history=self._history(select_rows(rows, storable)) if self._architecture.memory else {},
        )

    def _histogram(self, scores: torch.Tensor) -> torch.Tensor:
        bins = torch.searchsorted(self._edges, scores.double())
        return bins.new_zeros(len(EDGES) + 1).index_add_(0, bins, torch.ones_like(bins)).int()

    def _fetch(self, records: list[_Record], sums: Any) -> tuple[Rows, Any]:
        """Bring the sums to the host, and the rows that are needed there, with the types that label files have."""
        rows = join_rows(each.on_host for each in records)
        table = {name: torch.cat([each.on_device[name] for each in records]) for name in records[0].on_device}
        if not (self._method.labels_every_query or self._architecture.memory):
            needed = np.flatnonzero(to_host(table["takeover"]) | (rows["copy"] < _WATCHED_COPIES))
            rows, places = select_rows(rows, needed), to_device(needed, self._device)
            table = {name: values.index_select(0, places) for name, values in table.items()}
        fetched, sums = to_host((table, sums))
        types = dict.fromkeys(("student_action", "action"), self._architecture.head.dtype) | {"gap": np.dtype(float)}
        fetched |= {name: fetched[name].astype(dtype, copy=False) for name, dtype in types.items()}
        return {name: rows.pop(name) for name in ("episode", "step")} | fetched | rows, sums

    def _check(self, watched: list[tuple[Any, np.ndarray]], rows: Rows, given: np.ndarray) -> None:
        observations, replies = zip(*watched, strict=True)
        self._clipping.add(np.concatenate(replies)[given])
        if self.on_steps:
            self.on_steps(list(observations), rows, given)

    def _history(self, rows: Rows) -> Rows:
        return stamped(steps_of(rows, executed_actions(rows), self._architecture), actor=self._actor)
