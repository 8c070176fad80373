"""From settings to a job. What can be checked is checked here, before any actor starts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from adapmen_ray import registry
from adapmen_ray.core.defaults import SettingsT
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.envs.tasks import EnvCreator, Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.services.base import ExpertService
from adapmen_ray.fleet.services.pool import PoolService
from adapmen_ray.fleet.services.recording import RecordingService
from adapmen_ray.methods.adapmen import AdapMen
from adapmen_ray.methods.lookup import BUILT_IN, method_for
from adapmen_ray.runs import trackers
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.student_file import read_student
from adapmen_ray.settings.schema import OBJECT_MARK, Settings
from adapmen_ray.settings.sources import anchor_paths, merge, validate
from adapmen_ray.students.architecture import NETWORK_KEYS, Architecture
from adapmen_ray.user_code import check_reference


def service_for(settings: Settings) -> type[ExpertService]:
    if settings.data:
        return RecordingService
    if settings.expert in registry.EXPERT_SERVICES:
        return registry.load(registry.EXPERT_SERVICES[settings.expert])
    return PoolService if settings.expert_actors else ExpertService


def make_task(settings: Settings, creator: EnvCreator | None = None) -> Task:
    if creator is None and settings.env.startswith(OBJECT_MARK):
        raise AdapMenError(f"This run's environment was a {settings.env}. Name it with env=module:Id.")
    task = find_task(settings.env, settings.env_kwargs, creator)
    if task.one_per_process and settings.envs_per_actor > 1:
        raise AdapMenError(f"{task.name} runs one copy per process. Set envs_per_actor=1 and add actors.")
    if max(settings.eval.episodes, settings.eval.point_episodes) > task.held_out_episodes:
        raise AdapMenError(
            f"{task.name} has {task.held_out_episodes} scenarios to evaluate on. "
            "Set eval.episodes and eval.point_episodes to at most that."
        )
    return task


def make_job(
    settings: Settings, creator: EnvCreator | None = None, expert: Any = None, resumed: RunFolder | None = None
) -> Job:
    """`creator` and `expert` are objects that stand in for those named in the settings."""
    settings, first_student = with_absolute_paths(settings), None
    task = make_task(settings, creator)
    if settings.track:
        trackers.check_installed(settings.track)
    if settings.student.module:
        check_reference("student.module", settings.student.module)
    if settings.student.init:
        has_a_copy = resumed and resumed.first_student.exists()
        first_student = read_student(
            resumed.first_student if resumed and has_a_copy else Path(settings.student.init).expanduser()
        )
        settings = _with_network_of(first_student.architecture, settings)
    settings = _with_default_store(settings, task)
    return replace(service_for(settings).plan(method_for(settings), task, expert), first_student=first_student)


def _with_default_store(settings: Settings, task: Task) -> Settings:
    """A student with memory learns far less from the takeovers alone, and so do those of some tasks."""
    is_open = "store" not in settings.model_fields_set and not settings.label_budget
    needs_all = settings.student.memory or task.needs_every_answer
    if is_open and needs_all and issubclass(BUILT_IN.get(settings.method, object), AdapMen):
        return settings.model_copy(update={"store": "queries"})
    return settings


def _with_network_of(earlier: Architecture, settings: Settings) -> Settings:
    student = settings.student
    if (student.module is None) != (earlier.module is None):
        remedy = "Drop student.module" if student.module else "Give the student.module that it was made with"
        raise AdapMenError(f"student.init={student.init} has another network. {remedy}.")
    network = {key: getattr(earlier, key) for key in NETWORK_KEYS}
    for key in student.model_fields_set & network.keys():
        if getattr(student, key) not in (None, network[key]):
            raise AdapMenError(f"student.init={student.init} has student.{key}={network[key]}. Drop that setting.")
    return validate(merge(settings.model_dump(exclude_unset=True), {"student": network}), type(settings))


def with_absolute_paths(settings: SettingsT) -> SettingsT:
    """Only what changes is set, so that a setting which the user left alone still counts as unset."""
    values = dict(settings) | {"student": vars(settings.student)}
    anchored = anchor_paths(values, Path.cwd())
    changes: dict[str, Any] = {
        key: value for key, value in anchored.items() if isinstance(value, str) and value != values[key]
    }
    changes |= {"files": tuple(anchored["files"])} if settings.files else {}
    student = {key: value for key, value in anchored["student"].items() if value != values["student"][key]}
    return settings.model_copy(update=changes | {"student": settings.student.model_copy(update=student)})
