"""From settings to a job. What can be checked is checked here, before any actor starts."""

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
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.settings.schema import OBJECT_MARK, Settings
from adapmen_ray.settings.sources import anchor_paths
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


def make_job(settings: Settings, creator: EnvCreator | None = None, expert: Any = None) -> Job:
    """`creator` and `expert` are objects that stand in for those named in the settings."""
    task, settings = make_task(settings, creator), with_absolute_paths(settings)
    if settings.student.module:
        check_reference("student.module", settings.student.module)
    return service_for(settings).plan(method_for(settings), task, expert)


def with_absolute_paths(settings: SettingsT) -> SettingsT:
    """Only what changes is set, so that a setting which the user left alone still counts as unset."""
    values = dict(settings) | {"student": vars(settings.student)}
    anchored = anchor_paths(values, Path.cwd())
    changes = {key: value for key, value in anchored.items() if isinstance(value, str) and value != values[key]}
    return settings.model_copy(update=changes | {"student": settings.student.model_copy(update=anchored["student"])})
