"""A rollout actor asks the pool as it would ask an expert of its own."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

from adapmen_ray.core.expert import Answer, Expert, Query
from adapmen_ray.envs.tasks import Task
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.pool.dispatcher import Dispatcher, Spaces
from adapmen_ray.spaces.heads import head_for


class PooledExpert(Expert):
    """The pool's members compute and check the answers, and this counts them."""

    def __init__(self, pool: Actor[Dispatcher], members: int, env_spaces: Spaces) -> None:
        super().__init__(head_for(env_spaces[1]))
        self._pool, self.members = pool, members
        self.has_q, self.has_shortfalls, self.is_batched, self.takes_info = pool.call(
            Dispatcher.connect, env_spaces
        ).result()

    def compute(self, query: Query) -> Answer:
        started = perf_counter()
        # In this form it can be joined with the query of any other actor.
        sent = query._replace(copies=None, masks=None, may_repeat=True, is_present=False)
        try:
            while (answer := self._pool.call(Dispatcher.ask, sent).result()) is None:
                if not query.may_repeat and query.known_actions is None:
                    return Answer.missing(query, self._head)
                self.charge(query)
            return answer
        finally:
            self.seconds += perf_counter() - started


@dataclass(frozen=True)
class PoolSource(ExpertSource):
    """This travels to the rollout actors in the expert's place. Its `expert` is the dispatcher."""

    members: int = 1

    def load(self, task: Task, env: Any) -> PooledExpert:
        return PooledExpert(self.expert, self.members, (env.observation_space, env.action_space))
