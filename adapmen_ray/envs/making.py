"""Call the code that makes an environment, which may turn out to be a whole batch."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec, load_env_creator

from adapmen_ray.envs.gymnasium_simulator import GymnasiumSimulator
from adapmen_ray.envs.rsl_rl_simulator import PlaygroundSimulator, RslRlSimulator
from adapmen_ray.envs.simulators import Simulator, is_batched, is_rsl_rls
from adapmen_ray.errors import AdapMenError
from adapmen_ray.user_code import import_attribute, signature_of

_COPIES = "num_envs"


@dataclass(frozen=True)
class Factory:
    """A Factory calls the user's function or class. One named as `file.py:attr` is imported only when it is called."""

    entry_point: str | Callable[..., Any]

    def __call__(self, copies: int, kwargs: dict[str, Any]) -> Any:
        creator = import_attribute(self.entry_point) if isinstance(self.entry_point, str) else self.entry_point
        env = _call(creator, copies, kwargs)
        if not (is_batched(env) or isinstance(env, gymnasium.Env)):
            raise AdapMenError(
                f"env={self.entry_point} gave a {type(env).__name__}. "
                "Return a Gymnasium environment, a Gymnasium vector environment or an rsl_rl VecEnv."
            )
        return env


def as_simulator(env: Any) -> Simulator:
    if not is_rsl_rls(env):
        return GymnasiumSimulator(env)
    return (PlaygroundSimulator if PlaygroundSimulator.fits(env) else RslRlSimulator)(env)


class _BatchMade(Exception):
    """This exception carries a simulator out of `gymnasium.make`, which would refuse it after making it."""


def from_spec(spec: EnvSpec, copies: int, kwargs: dict[str, Any]) -> Any:
    if spec.entry_point is None and spec.vector_entry_point is not None:
        given: dict[str, Any] = {_COPIES: copies} | spec.kwargs | kwargs
        return gymnasium.make_vec(replace(spec, kwargs={}), vectorization_mode="vector_entry_point", **given)
    creator: Any = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
    if isinstance(creator, type) and issubclass(creator, gymnasium.Env) and not _takes_copies(creator):
        return gymnasium.make(spec, **{"disable_env_checker": True, **kwargs})

    # ManiSkill's entry point takes any keyword, so only its wrapper shows that `num_envs` is one of them.
    if any(wrapper.name == "MSTimeLimit" for wrapper in spec.additional_wrappers):
        kwargs = {_COPIES: copies} | kwargs if copies > 1 else kwargs

    def create(**given: Any) -> Any:
        env = _call(creator, copies, given)
        if is_batched(env) and (is_rsl_rls(env) or not isinstance(env, gymnasium.Env)):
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
    return signature.parameters.get(_COPIES) if (signature := signature_of(creator)) else None
