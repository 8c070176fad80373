"""Recorded episodes take the place of rollouts, for BC with no expert present."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray import registry
from adapmen_ray.core.messages import TIMED_PARTS, Grant, PolicySnapshot, Rows, SampleBatch, select_rows
from adapmen_ray.core.threshold import histogram
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting.minari_data import find_dataset, read_episodes
from adapmen_ray.experts.fitting.transitions import Transitions, read_labels
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.services import ExpertService
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.recipe import Request, Survey
from adapmen_ray.settings.schema import NO_EXPERT, Settings
from adapmen_ray.spaces.description import check_fit


def read_recording(settings: Settings) -> Transitions:
    """Read what `data` names, and check that the learner has room for it."""
    path = Path(str(settings.data)).expanduser()
    is_run = path.is_dir() and not find_dataset(str(settings.data))
    if is_run and settings.student.memory:
        raise AdapMenError(
            "A run's labels are scattered steps, and a student with memory needs whole episodes. "
            "Give data a file from `adapmen expert record`."
        )
    recording = read_labels(path) if is_run else read_episodes(str(settings.data))
    rows = len(recording.rows["step"])
    if rows > min(settings.learner.buffer_size, settings.label_budget or math.inf):
        raise AdapMenError(f"{settings.data} has {rows:,} steps. Raise learner.buffer_size and label_budget to that.")
    return recording


class ReplayWorker(RolloutWorker):
    """The run's first batch brings every row. The rest only let the learner go on through its `steps`."""

    def __init__(self, job: Job, index: int, first_episode: int) -> None:
        super().__init__(job, index, first_episode)
        assert job.recording is not None
        check_fit("recording", job.recording, self._env.observation_space, self._env.action_space)
        self._recording, self._brings_rows = job.recording, index == 0

    def survey(self) -> Survey:
        return Survey(*self.spaces())

    @cached_property
    def _rows(self) -> Rows:
        return self._recording.in_layout(self._architecture.flatten).rows

    def _receive(self, snapshot: PolicySnapshot) -> None:
        self._snapshot = snapshot
        self._brings_rows &= snapshot.version == 0

    def _roll_out(self, steps: int, grant: Grant | None) -> SampleBatch:
        labels = select_rows(self._rows, slice(None if self._brings_rows else 0))
        has_history = self._architecture.memory and self._brings_rows
        history = steps_of(labels, labels["action"], self._architecture) if has_history else {}
        self._brings_rows = False
        return SampleBatch(
            version=self._snapshot.version,
            steps=steps,
            queries=0,
            takeovers=0,
            gap_counts=histogram(np.zeros(0)),
            labels=labels,
            episodes=[],
            seconds=dict.fromkeys(TIMED_PARTS, 0.0),
            history=history,
        )


class RecordingService(ExpertService):
    """This serves `data=` under `method=bc`. An expert that is named beside it only plays the test episodes."""

    @classmethod
    def plan(cls, request: Request, task: Task, expert: Any) -> Job:
        settings = request.settings
        recording = read_recording(settings)
        is_absent = settings.expert == NO_EXPERT or settings.expert in registry.EXPERT_SERVICES
        return Job(request, task, None if is_absent else find_expert(settings, expert), recording)

    def __init__(self, job: Job, placement: Placement) -> None:
        super().__init__(job, placement)
        self.make_worker = ReplayWorker

    def amend(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary | {"env_steps": 0}  # `steps` only measured out the training.
