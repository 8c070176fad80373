"""Find the Task for what the user wrote after `env=`."""

import importlib
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from adapmen_ray import registry
from adapmen_ray.envs.making import Factory
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.settings.secrets import check_given
from adapmen_ray.user_code import check_reference


def find_task(name: str, kwargs: dict[str, Any]) -> Task:
    """Return the task of that name.

    It holds the whole spec, so an id that only this process has registered still reaches the actors.
    """
    check_given("env_kwargs", kwargs)
    module, _, env_id = name.rpartition(":")
    imported = None
    if module.endswith(".py"):
        check_reference("env", name)
        return Task(name, Factory(name), kwargs)
    if module.startswith("."):
        raise AdapMenError(f"env={name} is no module. Write package.module:Id, or file.py:attr.")
    if module:
        try:
            imported = importlib.import_module(module)
        except (ImportError, RecursionError) as error:
            raise AdapMenError(f"env={name}: {error}. Install it, or run from the folder that holds it.") from None
    versions = [spec for spec in gymnasium.registry.values() if spec.id.rpartition("-v")[0] == env_id]
    if callable(attribute := getattr(imported, env_id, None)):  # A user's class Hopper is not Gymnasium's Hopper-v5.
        packages = {_package_of(module), _package_of(attribute)}
        versions = [spec for spec in versions if _package_of(spec.entry_point or spec.vector_entry_point) in packages]
    spec = gymnasium.registry.get(env_id) or max(versions, key=lambda spec: spec.version or 0, default=None)
    if spec:
        _refuse_if_retired(spec)
    kinds: list[type[Task]] = [*map(registry.load, registry.TASKS), Task]
    for kind in kinds:
        if task := kind.claim(name, spec, kwargs):
            return task
    if callable(attribute):
        return Task(name, Factory(name), kwargs)
    if advice := next(filter(None, (kind.advice_on(env_id) for kind in kinds)), None):
        raise AdapMenError(f"'{env_id}' is not an id that works here. {advice}")
    raise AdapMenError(
        f"'{env_id}' is not a Gymnasium id.{suggestion(env_id, gymnasium.registry)} If a module registers it, write "
        "env=module:Id. A function or class that makes it is env=file.py:attr."
    )


def _package_of(source: Any) -> str:
    """Return the top-level package of a module's name, an entry point, a function or a class."""
    name = source if isinstance(source, str) else getattr(source, "__module__", "")
    return name.partition(":")[0].partition(".")[0]


def _refuse_if_retired(spec: EnvSpec) -> None:
    """Gymnasium keeps the ids of MuJoCo's old bindings, only to raise an ImportError."""
    if getattr(spec.entry_point, "__name__", "") == "_raise_mujoco_py_error":
        raise AdapMenError(
            f"Gymnasium no longer has {spec.id}. Write env={spec.name}-v4, on which the models of that version run"
            + (", with env_kwargs.use_contact_forces=true." if spec.name == "Ant" else ".")
        )
