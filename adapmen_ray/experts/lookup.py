"""From what the user wrote after `expert=` to a Teacher."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gymnasium import spaces

from adapmen_ray.core.spaces import Observations, actions_of
from adapmen_ray.envs.atari.games import game_of
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.experts import formats, live
from adapmen_ray.experts.importing import import_attribute
from adapmen_ray.experts.model import Model
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.settings.schema import ATARI_NAMES, HUMAN, NO_EXPERT, OBJECT_MARK, ExpertChoice
from adapmen_ray.settings.sources import suggestion

_MODELS = Path(__file__).parent / "shipped"
SHIPPED = {
    "cartpole": "adapmen_ray.experts.shipped.cartpole:CartPoleExpert",
    "metadrive-idm": "adapmen_ray.experts.shipped.idm:IDMExpert",
    **{name: str(_MODELS / f"{name}.safetensors") for name in ("metadrive", *ATARI_NAMES)},
}


@dataclass(frozen=True)
class ExpertSource:
    """What travels to the actors. Model files are read by now, and the user's code has not been run yet."""

    expert: Any
    q: Any = None
    game: str | None = None  # On Atari, a model may see the game differently from the student.

    def teacher(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Teacher:
        expert, q = (_load(source, self.game, observation_space, action_space) for source in (self.expert, self.q))
        return Teacher(expert, Observations(observation_space), actions_of(action_space), q)


def find_q(settings: ExpertChoice) -> ExpertSource:
    """All but the expert itself."""
    q = None if settings.expert_q is None else _find("expert_q", settings.expert_q, None)
    return ExpertSource(None, q, game_of(settings.env))


def find_expert(settings: ExpertChoice, expert: Any = None) -> ExpertSource:
    """`expert` is an object that stands in for the one named in the settings."""
    source = find_q(settings)
    if expert is not None:
        return replace(source, expert=live.adapt(expert))
    if settings.expert == NO_EXPERT:
        raise AdapMenError("There is no expert. Name one with expert=...")
    if settings.expert.startswith(OBJECT_MARK):
        raise AdapMenError(f"This run's expert was a {settings.expert}. Name it with expert=file.py:attr.")
    return replace(source, expert=_find("expert", settings.expert, settings.expert_vecnormalize))


def _find(key: str, name: str, vecnormalize: str | None) -> Any:
    if name == HUMAN:
        raise AdapMenError(
            f"{key}=human does not work here. A person teaches in `adapmen train`, or plays in "
            "`adapmen expert record`, whose file `fit-q` takes as data=FILE."
        )
    reference = SHIPPED.get(name, name)
    if (path := Path(reference).expanduser()).exists() and path.suffix != ".py":
        return formats.read_model(path, Path(vecnormalize).expanduser() if vecnormalize else None)
    module, colon, attribute = reference.rpartition(":")
    if not colon and path.suffix == ".py":
        raise AdapMenError(f"{key}={name} does not say which function or class. Write {name}:attr.")
    if not colon:
        raise AdapMenError(
            f"{key}={name} is neither a file nor a shipped expert.{suggestion(name, SHIPPED)} "
            f"Give one of {', '.join(SHIPPED)}, a model file, file.py:attr or package.module:attr."
        )
    if vecnormalize:
        raise AdapMenError("Only a Stable-Baselines3 zip takes expert_vecnormalize. Drop that setting.")
    if not module.endswith(".py"):
        return reference
    if not (file := Path(module).expanduser()).is_file():
        raise AdapMenError(f"{key}={name}: there is no file {module}. Check the path.")
    return f"{file.resolve()}:{attribute}"


def _load(source: Any, game: str | None, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
    try:
        expert = import_attribute(source) if isinstance(source, str) else source
        expert = live.adapt(expert() if isinstance(expert, type) else expert)
    except AdapMenError:
        raise
    except Exception as error:
        raise AdapMenError(
            f"The expert {source} failed to load. Correct it or its name. {account_of(error)}"
        ) from error
    if game and isinstance(expert, Model):
        from adapmen_ray.experts import atari

        return atari.bind(expert, game, observation_space, action_space)
    is_model = type(expert).__module__.startswith("adapmen_ray.") and hasattr(expert, "bind")
    return expert.bind(observation_space, action_space) if is_model else expert
