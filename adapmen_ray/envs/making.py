"""Call the code that makes an environment, which may turn out to be a whole batch."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec, load_env_creator

from adapmen_ray.envs.simulators import is_batched
from adapmen_ray.errors import AdapMenError
from adapmen_ray.user_code import import_attribute

_COPIES = "num_envs"


@dataclass(frozen=True)
class Factory:
    """A Factory makes the environment of `env=file.py:attr`. It travels as a name, and imports the code when called."""

    reference: str

    def __call__(self, copies: int, kwargs: dict[str, Any]) -> Any:
        env = _call(import_attribute(self.reference), copies, kwargs)
        if not (is_batched(env) or isinstance(env, gymnasium.Env)):
            raise AdapMenError(
                f"env={self.reference} gave a {type(env).__name__}. "
                "Return a Gymnasium environment, a Gymnasium vector environment or an rsl_rl VecEnv."
            )
        return env


class _BatchMade(Exception):
    """This exception carries a simulator out of `gymnasium.make`, which would refuse it after making it."""


def from_spec(spec: EnvSpec, copies: int, kwargs: dict[str, Any]) -> Any:
    if spec.entry_point is None and spec.vector_entry_point is not None:
        given: dict[str, Any] = {_COPIES: copies} | spec.kwargs | kwargs
        return gymnasium.make_vec(replace(spec, kwargs={}), vectorization_mode="vector_entry_point", **given)
    creator: Any = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
    if isinstance(creator, type) and issubclass(creator, gymnasium.Env) and not _takes_copies(creator):
        return gymnasium.make(spec, **{"disable_env_checker": True, **kwargs})

    def create(**given: Any) -> Any:
        if is_batched(env := _call(creator, copies, given)):
            raise _BatchMade(env)
        return env

    try:
        return gymnasium.make(replace(spec, entry_point=create), **{"disable_env_checker": True, **kwargs})
    except _BatchMade as made:
        return made.args[0]


def _call(creator: Callable[..., Any], copies: int, kwargs: dict[str, Any]) -> Any:
    """Call the creator, with `num_envs` if it takes that. `envs_per_actor=1` does not override its own default."""
    parameter = _takes_copies(creator)
    is_told = parameter is not None and (copies > 1 or parameter.default is parameter.empty)
    return creator(**({_COPIES: copies} | kwargs if is_told else kwargs))


def _takes_copies(creator: Callable[..., Any]) -> inspect.Parameter | None:
    try:
        return inspect.signature(creator).parameters.get(_COPIES)
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return None
