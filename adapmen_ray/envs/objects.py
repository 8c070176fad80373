"""Make a task of an environment that a Python program gives as an object, and not by its name."""

from typing import Any

import gymnasium

from adapmen_ray.envs.making import Factory
from adapmen_ray.envs.simulators import is_batched
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import Settings

_REMEDY = "Give a function or a class that makes the environment."


class _LentTask(Task):
    """The caller owns this task's one environment."""

    def release(self, env: Any) -> None:
        """Leave it open."""


def task_of(env: Any, settings: Settings) -> Task:
    """Return the task of a class, a function or a live environment.

    A live one is never copied, since the copy of a robot or a simulator need not be a second one that works.
    """
    if isinstance(env, type) or not (isinstance(env, gymnasium.Env) or is_batched(env)):
        if not callable(env):
            raise AdapMenError(f"env is a {type(env).__name__}, which is neither an id nor an environment. {_REMEDY}")
        return Task(settings.env, Factory(env), settings.env_kwargs)
    if settings.needs_ray or settings.env_kwargs:
        raise AdapMenError(f"A live environment takes no actors, expert_actors or env_kwargs. {_REMEDY}")
    unused = [env]

    def lend(kwargs: dict[str, Any]) -> Any:
        if not unused:
            raise AdapMenError(f"This needs another copy of the environment, and a live one is the only one. {_REMEDY}")
        return unused.pop()

    return _LentTask(settings.env, lend, {})
