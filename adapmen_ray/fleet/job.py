"""All that an actor needs to know to set itself up."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adapmen_ray.envs.tasks import EnvCreator, Task, find_task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.lookup import check_reference
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sources import anchor_paths

# In settings, this marks an environment or expert that was handed over as a Python object.
OBJECT_MARK = "python object "


@dataclass(frozen=True)
class Job:
    settings: Settings
    task: Task
    expert: Any  # A reference, a class or the expert itself. None evaluates a student alone.


def object_name(value: Any) -> str:
    return OBJECT_MARK + getattr(value, "__name__", type(value).__name__)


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
    """Check what can be checked before any actor starts."""
    task = make_task(settings, creator)
    if expert is None:
        if settings.expert.startswith(OBJECT_MARK):
            raise AdapMenError(f"This run's expert was a {settings.expert}. Name it with expert=file.py:attr.")
        settings = settings.model_copy(update=anchor_paths(dict(settings), Path.cwd()))
        expert = settings.expert
        check_reference(expert)
    return Job(settings, task, expert)
