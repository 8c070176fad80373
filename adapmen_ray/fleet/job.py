"""All that an actor needs to know to set itself up."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from adapmen_ray import user_code
from adapmen_ray.envs.tasks import EnvCreator, Task, find_task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting.transitions import Transitions, read_labels, read_transitions
from adapmen_ray.experts.lookup import ExpertSource, find_expert, find_q
from adapmen_ray.settings.schema import HUMAN, NO_EXPERT, OBJECT_MARK, Settings
from adapmen_ray.settings.sources import anchor_paths

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    settings: Settings
    task: Task
    expert: ExpertSource | None  # None evaluates a student alone.
    recording: Transitions | None = None  # It takes the place of rollouts.
    worker: Callable[..., Any] | None = None  # It takes the place of Worker.

    @cached_property
    def code(self) -> user_code.UserCode:
        experts = (self.expert.expert, self.expert.q) if self.expert else ()
        sources = (self.settings.env, getattr(self.task.source, "entry_point", self.task.source), *experts)
        modules = (
            each.rpartition(":")[0] if isinstance(each, str) else getattr(each, "__module__", None) for each in sources
        )
        return user_code.gather(filter(None, modules))

    def with_seed(self, seed: int) -> "Job":
        return replace(self, settings=self.settings.model_copy(update={"seed": seed}))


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
    if settings.has_person:
        settings = _for_one_person(settings)  # First, because the next line marks every setting as given.
    settings = settings.model_copy(update=anchor_paths(dict(settings), Path.cwd()))
    if settings.has_person:
        find_q(settings)
        return Job(settings, task, None)
    if settings.data is None:
        return Job(settings, task, find_expert(settings, expert))
    path = Path(settings.data).expanduser()
    recording = read_labels(path) if path.is_dir() else read_transitions(path)
    rows, room = len(recording.rows["step"]), min(settings.learner.buffer_size, settings.label_budget or math.inf)
    if rows > room:
        raise AdapMenError(f"{settings.data} has {rows:,} steps. Raise learner.buffer_size and label_budget to that.")
    is_absent = settings.expert in (NO_EXPERT, HUMAN)
    return Job(settings, task, None if is_absent else find_expert(settings, expert), recording)


def _for_one_person(settings: Settings) -> Settings:
    # In one process, they would have to wait for the learner.
    wanted = settings.actors if "actors" in settings.model_fields_set else 1
    changes: dict[str, Any] = {"actors": wanted, "envs_per_actor": 1}
    if wanted > 1 and settings.method != "thrifty-dagger":
        logger.info("A person steers one environment, so there is one actor. With thrifty-dagger they serve many.")
        changes["actors"] = 1
    if settings.method == "hg-dagger":  # While they only watch, there is no query to store.
        changes["store"] = "takeovers"
    elif settings.method.startswith("adapmen") and "store" not in settings.model_fields_set:
        # They give every answer anyway, and the takeovers alone would single out their slips.
        changes["store"] = "queries"
    return settings.model_copy(update=changes)
