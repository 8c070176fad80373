"""Make a task of an id under ALE/."""

from dataclasses import dataclass, replace
from typing import Any

from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import ClipReward

from adapmen_ray.envs.tasks import Env, Task
from adapmen_ray.plugins.atari import games


@dataclass(frozen=True)
class AtariTask(Task):
    """An AtariTask is one game, with the paper's preprocessing."""

    game: str

    needs_every_answer = is_trusted = True

    @classmethod
    def claim(cls, name: str, spec: EnvSpec | None, kwargs: dict[str, Any]) -> Task | None:
        game = games.game_of(name)
        if game is None:
            return None
        games.check_options(name, kwargs)
        own_spec = EnvSpec(games.id_of(game), f"{__package__}.env:AtariEnv", kwargs={"game": game})
        return cls(name, own_spec, kwargs, game)

    @classmethod
    def advice_on(cls, unknown_id: str) -> str | None:
        return games.advice_on_old_id(unknown_id)

    def make_native_batch(self, count: int) -> Any:
        from adapmen_ray.plugins.atari.vector import VectorGame

        return VectorGame(self.game, count, self.kwargs)

    def bind_model(self, model: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        from adapmen_ray.plugins.atari import experts

        return experts.bind(model, self.game, observation_space, action_space)

    def mark_model(self, model: Any) -> Any:
        return replace(model, game=self.game)

    def for_reinforcement(self, env: Env) -> Env:
        return ClipReward(env, -1, 1)  # DQN's usual step size assumes rewards of about 1.
