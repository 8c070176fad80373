"""The pool has one queue. It joins small requests into batches, splits large ones, and replaces lost members."""

import logging
import math
import pickle
import threading
from collections import deque
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.expert import Answer, Expert, Query
from adapmen_ray.core.messages import join_batches, length_of, rows_of
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.actors import Actor, ActorLostError, Future, NodeLostError, finished
from adapmen_ray.fleet.shipping import UserCode
from adapmen_ray.fleet.worker_group import MOST_LOSSES

logger = logging.getLogger(__name__)

MOST_ROWS = 1024  # In one call to a member.
Spaces = tuple[spaces.Space[Any], spaces.Space[Any]]


class Abilities(NamedTuple):
    """These say what the expert can give beside an action, and whether it takes a batch at once."""

    has_q: bool
    has_shortfalls: bool
    is_batched: bool
    takes_info: bool


class PoolMember:
    """An expert actor holds one member. It is told the spaces, and so needs no simulator."""

    def __init__(self, pickled_job: bytes, env_spaces: Spaces) -> None:
        job = pickle.loads(pickled_job)
        env = SimpleNamespace(observation_space=env_spaces[0], action_space=env_spaces[1])
        self._expert: Expert = job.expert.load(job.task, env)
        if self._expert.is_stateful:
            raise AdapMenError(
                "A pool takes experts that need only the observation, and this one reads the simulator. "
                "Set expert_actors=0."
            )

    def abilities(self) -> Abilities:
        return Abilities(
            self._expert.has_q, self._expert.has_shortfalls, self._expert.is_batched, self._expert.takes_info
        )

    def answer(self, query: Query) -> Answer:
        return self._expert.compute(query)

    def close(self) -> None:
        """Do nothing, since the expert ends with the process."""


@dataclass(eq=False)
class _Request:
    """This is a query for whose answer a rollout actor waits."""

    query: Query
    rows: int
    taken: int = 0
    ended: int = 0
    answers: dict[int, Any] = field(default_factory=dict)  # By first row. None for rows that were lost.

    @property
    def kind(self) -> tuple[bool, ...]:
        """Return what the query wants. Only queries that want the same can share a call."""
        query = self.query
        return query.rivals is None, query.known_actions is None, query.with_distribution, query.with_shortfalls


class _Piece(NamedTuple):
    """A piece is some rows of a request."""

    request: _Request
    start: int
    end: int


class Dispatcher:
    """Rollout actors call the dispatcher from many threads, and it has a thread for each member."""

    def __init__(
        self, pickled_job: bytes, code: UserCode, members: int, options: dict[str, Any], timeout: float
    ) -> None:
        """Start the members. The job stays pickled, so that this process needs none of the user's code."""
        self._job, self._timeout = pickled_job, timeout
        self._members = [
            Actor[PoolMember](f"Expert actor {index}", "ExpertActor", options, code) for index in range(members)
        ]
        self._changed = threading.Condition()
        self._queue: deque[_Request] = deque()
        self._spaces: Spaces | None = None
        self._abilities: Abilities | None = None
        self._error: Exception | None = None
        self._rows_in_work = 0

    def connect(self, env_spaces: Spaces) -> Abilities:
        """Wait for the first member, and return what it can give. The others join when they can."""
        with self._changed:
            if self._spaces is None:
                self._spaces = env_spaces
                for member in self._members:
                    threading.Thread(target=self._keep, args=(member,), daemon=True).start()
            self._changed.wait_for(lambda: self._abilities or self._error, self._timeout)
            if self._error or self._abilities is None:
                raise self._error or AdapMenError(
                    f"No expert actor has started in {self._timeout:g} s. Check with `ray status` that a node has "
                    "expert_resources free, or raise actor_timeout."
                )
            return self._abilities

    def ask(self, query: Query) -> Answer | None:
        """Return the answer, or None if a member was lost with some of the rows."""
        request = _Request(query, length_of(query.observations))
        with self._changed:
            self._queue.append(request)
            self._changed.notify_all()
            self._changed.wait_for(lambda: request.ended == request.rows or self._error)
            if self._error:
                raise self._error
        answers = [answer for _, answer in sorted(request.answers.items())]
        if any(answer is None for answer in answers):
            return None
        if len(answers) == 1:
            return answers[0]
        # A piece that failed as a whole lacks the fields that the others have.
        joined = Answer(np.concatenate([each.actions for each in answers]), np.zeros(request.rows, bool))
        pieces = np.repeat(np.arange(len(answers)), [len(each.given) for each in answers])
        for piece, answer in enumerate(answers):
            joined = joined.with_rows(pieces == piece, answer)
        return joined

    def close(self) -> None:
        """Do nothing, since the members end with the actor that started them."""

    def _keep(self, member: Actor[PoolMember]) -> None:
        losses = 0
        try:
            while True:
                try:
                    self._start(member)
                    while True:
                        self._answer(member, self._take())
                        losses = 0
                except ActorLostError as loss:
                    losses += not isinstance(loss, NodeLostError)
                    if losses >= MOST_LOSSES:
                        raise AdapMenError(
                            f"{loss} That happened {losses} times in a row. Run with expert_actors=0 actors=0 to "
                            "see the fault itself, check the memory, or raise actor_timeout for a slow expert."
                        ) from None
                    logger.warning("%s Another takes its place.", loss)
                    member.replace()
        except Exception as error:
            with self._changed:
                self._error = self._error or error
                self._changed.notify_all()

    def _start(self, member: Actor[PoolMember]) -> None:
        assert self._spaces is not None
        member.create(PoolMember, self._job, self._spaces).result()
        abilities = member.call(PoolMember.abilities).result()
        with self._changed:
            self._abilities = abilities
            self._changed.notify_all()

    def _take(self) -> list[_Piece]:
        """Take an even share of all the rows that wait or are in work, from requests of the oldest one's kind."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue)
            first = self._queue[0]
            alike = [request for request in self._queue if request.kind == first.kind]
            rows = self._rows_in_work + sum(request.rows - request.taken for request in alike)
            room = min(math.ceil(rows / len(self._members)), MOST_ROWS)
            pieces = []
            for request in alike:
                if count := min(room, request.rows - request.taken):
                    pieces.append(_Piece(request, request.taken, request.taken + count))
                    request.taken, room, self._rows_in_work = (
                        request.taken + count,
                        room - count,
                        self._rows_in_work + count,
                    )
                    if request.taken == request.rows:
                        self._queue.remove(request)
            return pieces

    def _answer(self, member: Actor[PoolMember], pieces: list[_Piece]) -> None:
        query = join_batches([rows_of(each.request.query, slice(each.start, each.end)) for each in pieces])
        try:
            answer = self._await(member.call(PoolMember.answer, query))
        except ActorLostError:
            self._hand_back(pieces, None)
            raise
        self._hand_back(pieces, answer)

    def _await(self, future: Future[Any]) -> Any:
        if not finished([future], self._timeout):
            raise ActorLostError(f"{future.actor.name} gave no answer in {self._timeout:g} s, half of actor_timeout.")
        return future.result()

    def _hand_back(self, pieces: list[_Piece], answer: Any) -> None:
        with self._changed:
            first = 0
            for request, start, end in pieces:
                is_whole = answer is None or len(pieces) == 1
                request.answers[start] = answer if is_whole else rows_of(answer, slice(first, first + end - start))
                first += end - start
                request.ended += end - start
            self._rows_in_work -= first
            self._changed.notify_all()
