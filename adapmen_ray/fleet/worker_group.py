"""The rollout actors form a group that takes in late ones, replaces lost ones and shares out episodes."""

import contextlib
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.envs.tasks import Split
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.q_check import PROBES_PER_EPISODE, Probe
from adapmen_ray.fleet.actors import Actor, ActorLostError, Future, Inbox, NodeLostError, shared
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle, ObjectLostError
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.fleet.workers.rollout import RolloutWorker

logger = logging.getLogger(__name__)

P = ParamSpec("P")
R = TypeVar("R")
WorkerT = TypeVar("WorkerT", bound=EvaluationWorker)
RolloutActor = Actor[RolloutWorker]
Progress = Callable[[int], None]
MOST_LOSSES = 3  # In a row, with no work done in between.
_POLL_SECONDS = 1
_LARGEST_BLOCK = 10  # Episodes, so that a long evaluation is not taken for a hung actor.


class WorkerGroup:
    """The group starts the rollout actors side by side, and does not wait for them."""

    def __init__(
        self,
        job: Job,
        placement: Placement,
        make_worker: Callable[[Job, int, int], RolloutWorker] = RolloutWorker,
        first_episode: int = 0,
    ) -> None:
        self._job, self._make_worker = job, make_worker
        self.shared_job = shared(job) if job.settings.actors else job
        self._placeable, self._timeout = placement.placeable, job.settings.actor_timeout
        self.shared_code = shared(job.code) if job.settings.actors and job.code else None
        names = (f"Rollout actor {index}" for index in range(max(job.settings.actors, 1)))
        self.actors = [RolloutActor(name, "RolloutActor", placement.rollout, self.shared_code) for name in names]
        self.indices = {actor: index for index, actor in enumerate(self.actors)}
        self._inbox, self._next_scan = Inbox(), 0.0
        for actor in self.actors:
            actor.on_call = self._inbox.watch
        # A replacement goes on from here, so that no episode's number is used twice.
        self.next_episodes = dict.fromkeys(self.actors, first_episode)
        self._losses = Counter[RolloutActor]()
        self._briefing: Callable[[RolloutActor], object] | None = None
        self._starting = {actor: self._start(actor) for actor in self.actors}
        self.ready: list[RolloutActor] = []  # It is replaced, and never changed in place.

    def _start(self, actor: RolloutActor) -> Future[None]:
        started = actor.create(self._make_worker, self.shared_job, self.indices[actor], self.next_episodes[actor])
        if self._briefing:
            self._briefing(actor)
        return started

    def brief(self, method: Callable[[WorkerT, R], None], value: R) -> None:
        """Hand a value to every actor before any other work, also to those that start later or replace another."""
        argument = shared(value) if self._job.settings.actors else value

        def briefing(actor: Actor[Any]) -> None:
            actor.call(method, argument)

        self._briefing = briefing
        for actor in self.actors:
            briefing(actor)

    def _list_ready(self) -> None:
        self.ready = [actor for actor in self.actors if actor not in self._starting]

    def wait_until_ready(self) -> None:
        """Wait for the actors that there is room for, or for `min_actors`. The others join when they can."""
        deadline = time.monotonic() + self._timeout
        while not self.ready or (len(self.ready) < self._placeable and time.monotonic() < deadline):
            self.wait(())
        if len(self.ready) < min(self._job.settings.min_actors or 0, len(self.actors)):
            raise AdapMenError(
                f"Only {len(self.ready)} of min_actors={self._job.settings.min_actors} have started in "
                f"{self._timeout:g} s. Check `ray status`, then raise actor_timeout or lower min_actors."
            )
        self.episodes_at_once = self.ask(RolloutWorker.episodes_at_once)  # Later, the actor asked may be busy.

    def wait(
        self, ours: Collection[Future[Any]], others: Collection[Future[Any]] = ()
    ) -> tuple[list[Future[Any]], list[Future[Any]]]:
        """Wait a moment for calls to this group or to others, and return those that finished and those lost."""
        for future in others:
            self._inbox.watch(future)
        done = self._inbox.finished(lambda each: each in ours or each in others or self._is_start(each), _POLL_SECONDS)
        lost = [future for future in done if future in ours and not self._survives(future, True)]
        if time.monotonic() > self._next_scan:
            self._next_scan, is_done = time.monotonic() + _POLL_SECONDS, set(done)
            lost += [future for future in ours if future not in is_done and not self._survives(future, False)]
        if started := [future for future in done if self._is_start(future) and self._survives(future, True)]:
            for future in started:
                del self._starting[future.actor]
            self._list_ready()
        if not self.ready and min(future.seconds for future in self._starting.values()) > self._timeout:
            raise AdapMenError(
                f"No rollout actor has started in {self._timeout:g} s. Check with `ray status` that a node has a free "
                "CPU for one, or raise actor_timeout."
            )
        return [future for future in done if (future in ours or future in others) and future not in lost], lost

    def _is_start(self, future: Future[Any]) -> bool:
        return self._starting.get(future.actor) is future

    def _survives(self, future: Future[Any], is_done: bool) -> bool:
        """Say whether the call's actor is still there, and replace it if it is not."""
        actor = future.actor
        if future.outdated:
            return False
        try:
            if is_done:
                future.result()
                if actor not in self._starting:
                    del self._losses[actor]
            elif future.seconds > self._timeout:
                raise ActorLostError(f"{actor.name} gave no answer in actor_timeout={self._timeout:g} s.")
        except ObjectLostError:
            pass  # That is the learner's loss, and the caller meets it in the result.
        except ActorLostError as loss:
            self._losses[actor] += not isinstance(loss, NodeLostError)
            if self._losses[actor] >= MOST_LOSSES:
                raise AdapMenError(
                    f"{loss} That happened {MOST_LOSSES} times in a row. Run with actors=0 to see the fault itself, "
                    "check the memory, or raise actor_timeout for a slow expert."
                ) from None
            logger.warning("%s Another takes its place.", loss)
            actor.replace()
            self._starting[actor] = self._start(actor)
            self._list_ready()
            return False
        return True

    def ask(self, method: Callable[Concatenate[WorkerT, P], R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Call a worker's method on any one actor."""

        def request(actor: Actor[Any], _: None) -> Future[R]:
            return actor.call(method, *args, **kwargs)

        return self._map(request, [None])[0]

    def begin(self, method: Callable[Concatenate[WorkerT, P], R], *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        """Start a call on one actor without waiting for it. A lost actor is the caller's to deal with."""
        actor: Actor[Any] = (self.ready or self.actors)[0]
        return actor.call(method, *args, **kwargs)

    def play(
        self,
        student: ObjectHandle[PolicySnapshot] | None,
        split: Split,
        episodes: int,
        progress: Progress | None = None,
        experts: range = range(0),
    ) -> dict[str, list[Episode]]:
        """Play the student on the first `episodes` of the split, and the expert, if there is one, on `experts`.

        A batched simulator plays whole blocks, so the expert may start a little before that range.
        """

        def request(actor: RolloutActor, block: range) -> Future[dict[str, list[Episode]]]:
            is_wanted = self._job.expert and max(block.start, experts.start) < min(block.stop, experts.stop)
            return actor.call(
                RolloutWorker.evaluate, student, experts.stop - block.start if is_wanted else 0, split, block
            )

        blocks = self._share_out(request, episodes, progress)
        return {name: [episode for block in blocks for episode in block[name]] for name in ("student", "expert")}

    def can_play_held_out(self) -> bool:
        """Say whether held-out episodes would now hide no part of the task from training, whose episodes they end."""
        return all(self.ask_all(RolloutWorker.can_play_held_out))

    def take_test_queries(self) -> int:
        """Return the queries that the expert's episodes have taken in the actors that are still there."""
        return sum(self.ask_all(RolloutWorker.take_test_queries))

    def ask_all(self, method: Callable[[RolloutWorker], R]) -> list[R]:
        """Call a worker's method on every actor, and return the results of those that are still there."""
        results = []
        for answer in [actor.call(method) for actor in self.ready]:
            with contextlib.suppress(ActorLostError):
                results.append(answer.result())
        return results

    def probe_q(self, probes: int, progress: Progress) -> list[Probe]:
        """Test the expert's Q on this many mistakes, or return nothing if it has no Q."""
        if not probes or not self.ask(RolloutWorker.survey).has_q:
            return []
        episodes = min(math.ceil(probes / PROBES_PER_EPISODE), self._job.task.held_out_episodes)
        each = math.ceil(probes / episodes)
        blocks = self._share_out(
            lambda actor, block: actor.call(RolloutWorker.probe_q, each, block),
            episodes,
            lambda done: progress(min(done * each, probes)),
        )
        return [probe for block in blocks for probe in block][:probes]

    def _share_out(
        self, request: Callable[[RolloutActor, range], Future[R]], episodes: int, progress: Progress | None
    ) -> list[R]:
        """Make the request for blocks of episode numbers. The results come back in the episodes' order."""
        size = min(max(1, math.ceil(episodes / (25 * len(self.actors)))), _LARGEST_BLOCK)
        size = math.ceil(size / self.episodes_at_once) * self.episodes_at_once  # So a number always means one episode.
        blocks = [range(start, min(start + size, episodes)) for start in range(0, episodes, size)]
        return self._map(request, blocks, progress and (lambda count: progress(min(count * size, episodes))))

    def _map(
        self, request: Callable[[RolloutActor, Any], Future[R]], items: Sequence[Any], progress: Progress | None = None
    ) -> list[R]:
        """Give each item to a free actor, and to another if that one is lost."""
        waiting = list(range(len(items)))[::-1]
        running: dict[Future[R], int] = {}
        results: dict[int, R] = {}
        while waiting or running:
            busy = {future.actor for future in running}
            for actor in [actor for actor in self.ready if actor not in busy][: len(waiting)]:
                number = waiting.pop()
                running[request(actor, items[number])] = number
            done, lost = self.wait(running)
            waiting += [running.pop(future) for future in lost]
            results |= {running.pop(future): future.result() for future in done}
            if progress and done:
                progress(len(results))
        return [results[number] for number in range(len(items))]
