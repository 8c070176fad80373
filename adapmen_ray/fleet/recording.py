"""Recorded episodes take the place of rollouts, for BC with no expert present."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray import registry
from adapmen_ray.budget.spending import Grant
from adapmen_ray.core.messages import TIMED_PARTS, PolicySnapshot, Rows, SampleBatch, select_rows
from adapmen_ray.core.threshold import histogram
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.datasets import far_values
from adapmen_ray.datasets.sources import Recording, is_a_run, read_episodes
from adapmen_ray.datasets.transitions import read_labels
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.services import ExpertService
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.recipe import Request
from adapmen_ray.settings.schema import NO_EXPERT, Settings
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.architecture import Architecture


def read_recording(settings: Settings) -> Recording:
    """Read what `data` names."""
    name = str(settings.data)
    if not is_a_run(name):
        return read_episodes(name, settings.data_columns)
    if settings.student.memory:
        raise AdapMenError(
            "A run's labels are scattered steps, and a student with memory needs whole episodes. "
            "Give data a file from `adapmen expert record`."
        )
    return read_labels(Path(name).expanduser())


def rows_for(recording: Recording, settings: Settings, architecture: Architecture, starts: Inputs) -> Rows:
    """Return the recording's steps as labels, and report any doubts. `starts` are the environment's, if any."""
    steps = recording.in_spaces(architecture.env_observation_space, architecture.action_space, architecture.keys)
    count = len(steps.rows["step"])
    if count > min(settings.learner.buffer_size, settings.label_budget or math.inf):
        raise AdapMenError(f"{settings.data} has {count:,} steps. Raise learner.buffer_size and label_budget to that.")
    steps.report(architecture.input_layout.leaves, needs_episodes=bool(architecture.memory))
    if starts:
        far_values.compare(steps, starts, architecture.label_layout, architecture.input_layout.leaves)
    return steps.in_layout(architecture.flatten).rows


class RecordingSampler:
    """The run's first batch brings every row. The rest only let the learner go on through its `steps`."""

    queries_spent, status = 0, None

    def __init__(self, recording: Recording, worker: RolloutWorker) -> None:
        self._architecture, self._brings_rows = worker.recipe.architecture, worker.index == 0
        starts = worker.first_observations() if self._brings_rows else {}
        self._rows = rows_for(recording, worker.recipe.settings, self._architecture, starts)

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._version = snapshot.version
        self._brings_rows &= snapshot.version == 0

    def salvage(self) -> None:
        return None

    def wind_up(self) -> tuple[None, int]:
        return None, 0

    def sample(self, steps: int, grant: Grant) -> SampleBatch:
        labels = select_rows(self._rows, slice(None if self._brings_rows else 0))
        has_history = self._architecture.memory and self._brings_rows
        history = steps_of(labels, labels["action"], self._architecture) if has_history else {}
        self._brings_rows = False
        return SampleBatch(
            version=self._version,
            steps=steps,
            queries=0,
            takeovers=0,
            gap_counts=histogram(np.zeros(0)),
            labels=labels,
            episodes=[],
            seconds=dict.fromkeys(TIMED_PARTS, 0.0),
            history=history,
        )


def _recording_worker(job: Job, index: int, first_episode: int) -> RolloutWorker:
    assert job.recording is not None
    return RolloutWorker(job, index, first_episode, partial(RecordingSampler, job.recording))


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
        self.make_worker = _recording_worker

    def amend(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary | {"env_steps": 0}  # `steps` only measured out the training.
