"""The schedule decides when each actor samples and when the learner learns."""

import contextlib
import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.budget.spending import Grant
from adapmen_ray.core.messages import PolicySnapshot, SampleBatch
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.actors import Actor, Future, finished
from adapmen_ray.fleet.cadence import Cadence
from adapmen_ray.fleet.learner_actor import LearnerActor, RoundResult
from adapmen_ray.fleet.objects import ObjectHandle, ObjectLostError
from adapmen_ray.fleet.recovery import Recovery
from adapmen_ray.fleet.round_length import RoundLength
from adapmen_ray.fleet.worker_group import RolloutActor, WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker, SampleResult
from adapmen_ray.rollout.stopping import raise_if_interrupted
from adapmen_ray.settings.schema import Settings

_HUNG_AFTER_ROUNDS = 5  # Where rounds are so long that `actor_timeout` would not cover these.


def _files_of(results: list[SampleResult]) -> list[str]:
    return [result.journal for result in results if result.journal]


class _Request(NamedTuple):
    """This is what an actor is working on."""

    steps: int
    snapshot: ObjectHandle[PolicySnapshot]
    grant: Grant


class _Collected(NamedTuple):
    """This is a batch that waits for the learner."""

    actor: RolloutActor
    result: SampleResult


@dataclass
class _Speed:
    """This adds up an actor's recent steps and seconds."""

    steps: float = 0
    seconds: float = 0

    def add(self, result: SampleResult) -> None:
        self.steps, self.seconds = 0.9 * self.steps + result.steps, 0.9 * self.seconds + result.busy_seconds


class Schedule:
    """This hands out steps, at most `max_lag` rounds ahead of the learner. With no lag, timing changes nothing.

    Nobody waits for an actor that is late, so its one batch is the only thing that can be older than `max_lag`.
    """

    def __init__(
        self,
        settings: Settings,
        workers: WorkerGroup,
        learner: Actor[LearnerActor],
        budget: Budget,
        recovery: Recovery,
        copies: int = 1,
        cadence: type[Cadence] = Cadence,
    ) -> None:
        self._cadence, self._extra_steps = cadence(budget), 0
        self._budget, self._recovery, self._copies = budget, recovery, copies
        self._learning_files: list[str] = []  # The journal files of the round that the learner has.
        self._settings, self._workers, self._learner = settings, workers, learner
        self._length = RoundLength(settings, len(workers.actors), copies, budget.opening_steps)
        self._last_step: float = settings.steps
        self._lag = settings.max_lag if settings.actors else 0
        # Nothing below is recounted for a request, so that its cost does not grow with the fleet.
        self._ready: list[RolloutActor] = []
        self._idle = OrderedDict[RolloutActor, None]()  # The actor that has waited longest is first.
        self._share_of: dict[RolloutActor, float] = {}
        self._learned = self._sampling_steps = self._collected_steps = 0
        self._sampling: dict[Future[SampleResult], _Request] = {}
        self._collected: list[_Collected] = []
        self._learning: Future[RoundResult | None] | None = None
        self._last_seen: dict[RolloutActor, ObjectHandle[SampleBatch]] = {}
        self._speeds = {actor: _Speed() for actor in workers.actors}

    def restart(self, keep_samples: bool = False) -> None:
        """Go on from the learner's present state. Steps that it was given and did not store are sampled again."""
        self._recovery.put_back(self._learning_files)
        if not keep_samples:
            self._recovery.put_back(_files_of([each.result for each in self._collected]))
            self._keep_collected([])
            for future in list(self._sampling):
                self._end_request(future, None)
        self._learning, self._learning_steps = None, 0
        self._follow(
            self._learner.call(LearnerActor.snapshot).result(), self._learner.call(LearnerActor.counts).result()
        )

    def _follow(self, snapshot: ObjectHandle[PolicySnapshot], counts: dict[str, int]) -> None:
        self.snapshot, self.version, self._learned = snapshot, counts["round"], counts["env_steps"]
        self._share_of = {}

    def _keep_collected(self, collected: list[_Collected]) -> None:
        self._collected, self._collected_steps = collected, sum(each.result.steps for each in collected)

    @property
    def awaits_answers(self) -> bool:
        """Say whether any answers are still to come, apart from those of steps that have yet to be learnt."""
        return self._cadence.awaits_answers(self._is_busy, self._learned < self._last_step < math.inf)

    @property
    def has_ended(self) -> bool:
        return self._cadence.has_ended

    @property
    def _is_busy(self) -> bool:
        return self.is_sampling or self._learning is not None

    @property
    def is_sampling(self) -> bool:
        """Say whether any actor holds answers, or may be getting some, that the learner has not had."""
        return bool(self._sampling or self._collected)

    def next_round(self) -> RoundResult | None:
        """Return when the learner has finished a round, or None if all that was awaited is lost."""
        if self._learned >= self._last_step and not (self.awaits_answers or self.has_ended):
            self._last_step = math.inf  # The caller has asked for more.
        while self._learned < self._last_step or self.awaits_answers:
            if result := self._advance():
                return result
        return None

    def round_in_progress(self) -> RoundResult | None:
        """Wait for the round that the learner has begun, if any, and begin no other."""
        return self._finish_learning() if self._learning else None

    def last_rounds(self) -> Iterator[RoundResult]:
        """Learn from whatever the actors still hold when the steps are done."""
        if not self._cadence.is_live:
            return
        self._last_step = 0
        for actor in self._workers.ready:
            self._request(actor, 0)
        while self._is_busy:
            if result := self._advance():
                yield result

    def make_up_for_lost_states(self) -> None:
        """Prepare to go on with a run that was cut off."""
        if needed := self._cadence.steps_to_make_up(self._settings.steps):
            self._extra_steps = max(self._learned + needed - self._settings.steps, 0)
            self._last_step = self._settings.steps + self._extra_steps

    def recover(self) -> Iterator[RoundResult]:
        """Learn the answers that only the journal still has. No actor may be working."""
        self._recovery.adopt()
        yield from self._learn_now([])

    def start_from(self, batch: SampleBatch) -> Iterator[RoundResult]:
        """Learn a first round from labels that no actor has sampled."""
        yield from self._learn_now([ObjectHandle(batch, self._settings.actors > 0)])

    def wind_up(self) -> Iterator[RoundResult]:
        """Stop the actors, and learn from every answer that they have paid for. Unspent grants go back."""
        open_requests = {future.actor: future for future in self._sampling if not future.outdated}
        for future in open_requests.values():
            future.cancel()
        asked = [actor.call(RolloutWorker.hand_over, self._last_seen.get(actor)) for actor in self._workers.ready]
        if self._learning and (result := self._finish_learning()):
            yield result
        # These go first, in case a second interrupt ends the wait for the actors.
        collected = [each.result.batch for each in self._collected]
        self._keep_collected([])
        yield from self._learn_now(collected)
        batches = []
        for answer in asked:
            spent, index = None, self._workers.indices[answer.actor]
            with contextlib.suppress(AdapMenError):  # The actor may be what has failed.
                if finished([answer], self._settings.actor_timeout):
                    held, spent = answer.result()
                    batches += held
                    self._recovery.forget_credit(index)
            if spent is None:
                spent = self._recovery.adopt(index).queries_spent
            if answer.actor in open_requests:
                self._end_request(open_requests[answer.actor], spent)
            elif self._budget.size and spent:
                self._budget.spent += spent
        self._budget.save()
        yield from self._learn_now(batches)

    def _learn_now(self, batches: list[ObjectHandle[SampleBatch]]) -> Iterator[RoundResult]:
        orphans = self._recovery.take_orphans()
        if (batches or orphans) and (result := self._learner.call(LearnerActor.learn, batches, orphans).result()):
            self._follow(result.snapshot, result.metrics)
            yield result

    def _advance(self) -> RoundResult | None:
        raise_if_interrupted()
        self._hand_out_steps()
        self._start_learning()
        done, lost = self._workers.wait(self._sampling, [self._learning] if self._learning else [])
        for future in lost:
            self._lose(future)
        for future in done:
            if future in self._sampling:
                self._collect(future)
        has_learnt = self._learning is not None and (self._learning in done or self._learning.overdue)
        result = self._finish_learning() if has_learnt else None
        if result and self._lag:  # So that nobody is idle while the caller deals with the round.
            self._hand_out_steps()
            self._start_learning()
        return result

    def _lose(self, future: Future[SampleResult]) -> None:
        actor = future.actor
        remains = self._recovery.adopt(self._workers.indices[actor])
        self._end_request(future, remains.queries_spent)
        self._cadence.note(actor, None)
        self._keep_collected([each for each in self._collected if each.actor is not actor])
        if remains.next_episode > self._workers.next_episodes[actor]:
            self._workers.next_episodes[actor] = remains.next_episode
            actor.call(RolloutWorker.skip_to_episode, remains.next_episode)

    def _collect(self, future: Future[SampleResult]) -> None:
        try:
            result = future.result()
        except ObjectLostError:
            if self._end_request(future, 0).snapshot is self.snapshot:
                raise
            return  # That learner has been replaced already.
        self._end_request(future, result.queries_spent)
        self._workers.next_episodes[future.actor] = result.next_episode
        self._recovery.note(self._workers.indices[future.actor], result)
        self._last_seen[future.actor] = result.batch
        self._accept(future.actor, result)

    def _end_request(self, future: Future[SampleResult], queries_spent: int | None) -> _Request:
        request = self._sampling.pop(future)
        self._sampling_steps -= request.steps
        if not future.outdated:
            self._idle[future.actor] = None
        else:  # Its replacement may be ready already.
            self._ready = []
        self._budget.settle(request.grant, queries_spent)
        return request

    def _accept(self, actor: RolloutActor, result: SampleResult) -> None:
        self._cadence.note(actor, result.status)
        if self.has_ended:
            self._last_step = 0
        if result.is_empty:
            return
        self._collected.append(_Collected(actor, result))
        self._collected_steps += result.steps
        if result.steps:
            self._speeds[actor].add(result)

    def _hand_out_steps(self) -> None:
        self._follow_the_fleet()
        if self._is_mid_synchronous_round:
            return
        round_steps, ready, limit = self._length.after(self.version), self._ready, self._step_limit()
        if not self._lag:  # Take turns at going first, in case a round is too short for everyone.
            first = self.version * round_steps % len(ready) if round_steps < len(ready) else 0
            self._idle = OrderedDict.fromkeys(ready[first:] + ready[:first])
        while self._idle and self._issued_steps() < limit and not self._awaits_leftovers(next(iter(self._idle)), limit):
            self._request_share(next(iter(self._idle)), limit)
        has_backlogs = self._issued_steps() >= self._last_step and not self._is_mid_synchronous_round
        for actor in list(self._idle) if self._cadence.is_live or has_backlogs else ():
            if self._cadence.may_run_ahead(actor) and self._issued_steps() < self._last_step:
                self._request_share(actor, self._last_step)
            elif has_backlogs and self._cadence.has_backlog(actor):
                self._request(actor, 0)

    def _step_limit(self) -> float:
        """Return the step up to which requests may go out before the learner finishes another round."""
        # Until there is a first p the expert drives, and sampling ahead would only buy more of that.
        rounds_ahead = self._lag if self.version else 0
        return min(self._learned + (rounds_ahead + 1) * self._length.after(self.version), self._last_step)

    @property
    def _is_mid_synchronous_round(self) -> bool:
        return not self._lag and self._is_busy

    def _follow_the_fleet(self) -> None:
        if self._ready is not self._workers.ready:
            self._ready, self._share_of = self._workers.ready, {}
            free = set(self._ready) - {future.actor for future in self._sampling}
            self._idle = OrderedDict.fromkeys(actor for actor in (*self._idle, *self._ready) if actor in free)
        self._share_of = self._share_of or self._shares(self._ready)

    def _issued_steps(self) -> int:
        return self._learned + self._learning_steps + self._collected_steps + self._sampling_steps

    def _steps_for(self, actor: RolloutActor, last_step: float) -> int:
        """Return the actor's next request. Its copies step together, so it is a whole number of steps of each."""
        steps = min(
            round(self._length.after(self.version) * self._share_of[actor], 6), last_step - self._issued_steps()
        )
        return math.ceil(steps / self._copies) * self._copies

    def _awaits_leftovers(self, actor: RolloutActor, last_step: float) -> bool:
        """Say whether a firm request must wait for the earlier ones, to learn how much of the budget they left."""
        if not (self._lag and self._budget.is_firm(self._budget_end(self._steps_for(actor, last_step)))):
            return False
        return any(each.steps and not each.grant.is_firm for each in self._sampling.values())

    def _budget_step(self) -> int:
        """Return the step from which the next request's part of the budget is worked out."""
        return self._issued_steps() - self._extra_steps

    def _budget_end(self, steps: int) -> int:
        """Return the step after which the next request's leftovers can be spent. A synchronous round ends as one."""
        rest_of_round = 0 if self._lag else int(self._step_limit()) - self._issued_steps()
        return self._budget_step() + max(steps, rest_of_round)

    def _request_share(self, actor: RolloutActor, last_step: float) -> None:
        self._request(actor, self._steps_for(actor, last_step))

    def _request(self, actor: RolloutActor, steps: int) -> None:
        grant = self._cadence.grant(actor, self._budget_step(), steps, self._budget_end(steps), not self.version)
        request = _Request(steps, self.snapshot, grant)
        self._sampling_steps += steps
        self._idle.pop(actor, None)
        try:
            self._sampling[actor.call(RolloutWorker.sample, self.snapshot, steps, request.grant)] = request
        except BaseException:  # In this process the call has run, and its grant is still to be settled.
            self._sampling[Future(actor, None)] = request
            raise

    def _shares(self, actors: list[RolloutActor]) -> dict[RolloutActor, float]:
        """Share a round out by the actors' speeds, so that a slow one still reports every round."""
        if not self._lag or self._cadence.is_live or not all(self._speeds[actor].seconds for actor in actors):
            return {actor: 1 / len(actors) for actor in actors}
        speeds = {actor: self._speeds[actor].steps / self._speeds[actor].seconds for actor in actors}
        total = sum(speeds.values())
        return {actor: speed / total for actor, speed in speeds.items()}

    def _fewest_steps_to_learn(self) -> float:
        """Return the steps at which a round closes. Batches are whole, so that is the count nearest to its length."""
        if self._cadence.is_live or (self._issued_steps() >= self._last_step and self.awaits_answers):
            return 0
        return self._length.after(self.version) * (1 - 0.5 / max(len(self._workers.ready), 1))

    def _start_learning(self) -> None:
        if self._learning or not self._collected:
            return
        count = self._batches_for_a_lagged_round() if self._lag else self._batches_for_a_synchronous_round()
        if count:
            taken = [each.result for each in self._collected[:count]]
            self._keep_collected(self._collected[count:])
            self._learning_steps = sum(result.steps for result in taken)
            orphans = self._recovery.take_orphans()
            self._learning_files = orphans + _files_of(taken)
            self._learning = self._learner.call(LearnerActor.learn, [result.batch for result in taken], orphans)

    def _batches_for_a_synchronous_round(self) -> int:
        if self._sampling:
            return 0
        self._collected.sort(key=lambda each: self._workers.indices[each.actor])
        return len(self._collected)

    def _batches_for_a_lagged_round(self) -> int:
        enough, steps, count = self._fewest_steps_to_learn(), 0, 0
        if self._collected_steps < enough and self._sampling:
            return 0
        self._collected.sort(key=lambda each: each.result.version)
        for _, result in self._collected:
            can_wait = self.version - result.version < self._lag
            if 0 < enough <= steps and can_wait:
                break
            steps, count = steps + result.steps, count + 1
        return count

    def _finish_learning(self) -> RoundResult | None:
        """Return the round's result, or None if every batch was lost with its actor."""
        assert self._learning is not None
        result = self._learning.result()
        if self._learner.timeout:
            self._learner.timeout = max(self._learner.timeout, _HUNG_AFTER_ROUNDS * self._learning.seconds)
        self._learning, self._learning_steps = None, 0
        if result:
            self._follow(result.snapshot, result.metrics)
        return result
