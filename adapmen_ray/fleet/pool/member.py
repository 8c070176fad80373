"""What an expert actor holds."""

import pickle
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.checked import CheckedExpert

Kind = Literal["actions", "actions_and_gaps", "actions_and_shortfalls", "q", "distribution"]
Spaces = tuple[spaces.Space[Any], spaces.Space[Any]]


class Abilities(NamedTuple):
    """What the expert has beside `act`."""

    has_q: bool
    has_distribution: bool


class PoolMember:
    """It is told the spaces, and so needs no simulator."""

    def __init__(self, pickled_job: bytes, env_spaces: Spaces) -> None:
        job = pickle.loads(pickled_job)
        env = SimpleNamespace(observation_space=env_spaces[0], action_space=env_spaces[1])
        self._expert: CheckedExpert = job.expert.load(job.task, env)
        if self._expert.is_stateful:
            raise AdapMenError(
                "A pool takes experts that need only the observation, and this one reads the simulator. "
                "Set expert_actors=0."
            )

    def abilities(self) -> Abilities:
        return Abilities(self._expert.has_q, self._expert.has_distribution)

    def answer(self, kind: Kind, arguments: tuple[Any, ...]) -> Any:
        return getattr(self._expert, kind)(*arguments)

    def close(self) -> None:
        """The expert ends with the process."""
