"""Turn settings into a job. What can be checked is checked here, before any actor starts."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from adapmen_ray import registry
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Findings
from adapmen_ray.fleet.evaluation.requirement_checks import check_requirements
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.recording import RecordingService, read_recording
from adapmen_ray.fleet.services import ExpertService, PoolService
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.recipe import Request, plan_settings
from adapmen_ray.runs import trackers
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.student_file import read_student
from adapmen_ray.settings.schema import OBJECT_MARK, Settings
from adapmen_ray.settings.secrets import check_given
from adapmen_ray.settings.sources import anchor_paths, with_values
from adapmen_ray.user_code import check_reference

SettingsT = TypeVar("SettingsT", bound=Settings)


def service_for(settings: Settings) -> type[ExpertService]:
    if settings.learns_from_data_alone:
        return RecordingService
    if settings.expert in registry.EXPERT_SERVICES:
        return registry.load(registry.EXPERT_SERVICES[settings.expert])
    return PoolService if settings.expert_actors else ExpertService


def make_task(settings: Settings, task: Task | None = None) -> Task:
    if task is None and settings.env.startswith(OBJECT_MARK):
        raise AdapMenError(f"This run's environment was a {settings.env}. Name it with env=module:Id.")
    task = task or find_task(settings.env, settings.env_kwargs)
    if task.one_per_process and settings.envs_per_actor > 1:
        raise AdapMenError(f"{task.name} runs one copy per process. Set envs_per_actor=1 and add actors.")
    if max(settings.eval.expert_episodes, settings.eval.point_episodes) > task.held_out_episodes:
        raise AdapMenError(
            f"{task.name} has {task.held_out_episodes} scenarios to evaluate on. "
            "Set eval.episodes and eval.point_episodes to at most that."
        )
    return task


def make_job(
    asked: Settings | Request, task: Task | None = None, expert: Any = None, resumed: RunFolder | None = None
) -> Job:
    """Find all that the settings name. `task` and `expert` are objects that stand in for those named."""
    request = asked if isinstance(asked, Request) else Request.of(asked)
    with Findings(request.settings.checks).collecting() as found:
        job = _make_job(request, task, expert, resumed, found)
    return replace(job, findings=found.found)


def _make_job(request: Request, task: Task | None, expert: Any, resumed: RunFolder | None, found: Findings) -> Job:
    settings, first_student = with_absolute_paths(request.settings), None
    task = make_task(settings, task)
    if settings.track:
        trackers.check_installed(settings.track)
    if settings.student.module:
        check_reference("student.module", settings.student.module)
    if settings.student.init:
        has_a_copy = resumed and resumed.first_student.exists()
        first_student = read_student(
            resumed.first_student if resumed and has_a_copy else Path(settings.student.init).expanduser()
        )
    network = first_student.architecture if first_student else None
    if resumed:
        request = replace(request, played=LabelLog(resumed.labels).steps_and_episodes())
    if earlier := (resumed and resumed.read_student_if_whole()) or first_student:
        task, request = (
            task.for_student(earlier.architecture.action_space),
            replace(request, earlier=earlier.architecture),
        )
    request = plan_settings(replace(request, settings=settings), task.needs_every_answer, network)
    check_given("method_options", settings.method_options)
    method = method_for(request.settings)
    job = service_for(settings).plan(request, task, expert).at_the_experts_stage()
    check_requirements(job)
    has_begun = resumed and LabelLog(resumed.labels).rounds()  # The recording is then in its labels.
    if settings.data and not (job.recording or has_begun):
        with found.collecting(lasting=True):
            job = replace(job, recording=read_recording(settings))
    return replace(job, first_student=first_student, method=method)


def with_absolute_paths(settings: SettingsT) -> SettingsT:
    anchored = anchor_paths(dict(settings) | {"student": vars(settings.student)}, Path.cwd())
    paths = {key: value for key, value in anchored.items() if isinstance(value, str)}
    paths |= {f"student.{key}": anchored["student"][key] for key in ("module", "init")}
    return with_values(settings, paths | {"files": tuple(anchored["files"])})
