"""The pool as one rollout actor's expert."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.envs.tasks import Task
from adapmen_ray.experts.counted import AnswerLostError, CountedExpert, length_of
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.pool.dispatcher import Dispatcher
from adapmen_ray.fleet.pool.member import Kind, Spaces
from adapmen_ray.spaces.heads import head_for


class PooledExpert(CountedExpert):
    """The members check the answers. This counts them."""

    def __init__(self, pool: Actor[Dispatcher], members: int, env_spaces: Spaces) -> None:
        super().__init__(head_for(env_spaces[1]))
        self._pool, self.members = pool, members
        self.has_q, self.has_distribution = pool.call(Dispatcher.connect, env_spaces).result()

    def actions(self, observations: Any) -> np.ndarray:
        return self._ask("actions", observations, queries=length_of(observations))

    def actions_and_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._ask("actions_and_gaps", observations, other_actions, queries=len(other_actions))

    def actions_and_shortfalls(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._ask("actions_and_shortfalls", observations, queries=length_of(observations))

    def q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        return self._ask("q", observations, actions)

    def distribution(self, observations: Any) -> Any:
        return self._ask("distribution", observations) if self.has_distribution else None

    def _ask(self, kind: Kind, *arguments: Any, queries: int = 0) -> Any:
        started = perf_counter()
        try:
            while True:
                self._charge(queries)
                if (answer := self._pool.call(Dispatcher.ask, kind, arguments).result()) is not None:
                    return answer
                if queries and (self.allowance is not None or not self.repeats_lost_queries):
                    raise AnswerLostError
        finally:
            self.seconds += perf_counter() - started


@dataclass(frozen=True)
class PoolSource(ExpertSource):
    """What travels to the rollout actors in the expert's place. Its `expert` is the dispatcher."""

    members: int = 1

    def load(self, task: Task, env: Any) -> PooledExpert:
        return PooledExpert(self.expert, self.members, (env.observation_space, env.action_space))
