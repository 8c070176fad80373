"""From what the user wrote after `env=` to a Task."""

import importlib
from typing import Any

import gymnasium

from adapmen_ray import registry
from adapmen_ray.envs.making import Factory
from adapmen_ray.envs.tasks import EnvCreator, Task
from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.user_code import check_reference


def find_task(name: str, kwargs: dict[str, Any], creator: EnvCreator | None = None) -> Task:
    """The task holds the whole spec, so an id that only this process has registered still reaches the actors."""
    if creator is not None:
        return Task(name, creator, kwargs)
    module, _, env_id = name.rpartition(":")
    imported = None
    if module.endswith(".py"):
        check_reference("env", name)
        return Task(name, Factory(name), kwargs)
    if module:
        try:
            imported = importlib.import_module(module)
        except ImportError as error:
            raise AdapMenError(f"env={name}: {error}. Install it, or run from the folder that holds it.") from None
    versions = [spec for spec in gymnasium.registry.values() if spec.id.rpartition("-v")[0] == env_id]
    spec = gymnasium.registry.get(env_id) or max(versions, key=lambda spec: spec.version or 0, default=None)
    kinds: list[type[Task]] = [*map(registry.load, registry.TASKS), Task]
    for kind in kinds:
        if task := kind.claim(name, spec, kwargs):
            return task
    if callable(getattr(imported, env_id, None)):
        return Task(name, Factory(name), kwargs)
    advice = next(filter(None, (kind.advice_on(env_id) for kind in kinds)))
    raise AdapMenError(f"'{env_id}' is not a Gymnasium id.{suggestion(env_id, gymnasium.registry)} {advice}")
