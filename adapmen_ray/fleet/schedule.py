"""When each actor samples and when the learner learns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.fleet.crew import Crew
from adapmen_ray.fleet.hosts import Call, Host
from adapmen_ray.fleet.learner_post import Round
from adapmen_ray.fleet.parcel import Parcel, ParcelLostError
from adapmen_ray.fleet.worker import Receipt
from adapmen_ray.settings.schema import Settings

_FEWEST_ROUNDS = 50


def steps_per_round(settings: Settings) -> int:
    """A request costs milliseconds however short it is, so a large fleet takes a K for every two actors at once."""
    if not settings.max_lag:
        return settings.round_steps
    room = settings.steps // (_FEWEST_ROUNDS * settings.round_steps)
    return settings.round_steps * max(min(settings.actors // 2, room), 1)


class _Request(NamedTuple):
    steps: int
    broadcast: Parcel[Broadcast]


class Schedule:
    """Hands out steps, at most `max_lag` rounds ahead of the learner. With no lag, nothing depends on timing.

    Nobody waits for an actor that is late, so its one chunk is the only thing that can be older than `max_lag`.
    """

    def __init__(self, settings: Settings, crew: Crew, learner: Host) -> None:
        self._settings, self._crew, self._learner = settings, crew, learner
        self._budget: float = settings.steps
        self._lag = settings.max_lag if settings.actors else 0
        self._queue = list(crew.hosts)  # The actor that has waited longest is first.
        self._sampling: dict[Call, _Request] = {}
        self._collected: list[tuple[Host, Receipt]] = []
        self._learning: Call | None = None
        self._work = {actor: [0.0, 0.0] for actor in crew.hosts}  # Steps and seconds, for each actor's speed.

    def restart(self, version: int, steps: int, keep_samples: bool = False) -> None:
        """Go on from the learner's present state. Steps that it was given and did not store are sampled again."""
        if not keep_samples:
            self._sampling, self._collected = {}, []
        self._learning, self._learning_steps = None, 0
        self.broadcast: Parcel[Broadcast] = self._learner.call("broadcast").result()
        self.version, self._learned = version, steps

    def next_round(self) -> Round:
        """Return when the learner has finished a round. Actors go on sampling in the meantime."""
        if self._learned >= self._budget:
            self._budget = math.inf  # The caller has asked for more.
        while not (result := self._advance()):
            pass
        return result

    def last_rounds(self) -> Iterator[Round]:
        """For what actors still hold when the steps are done."""
        return iter(())

    def _advance(self) -> Round | None:
        self._hand_out_steps()
        self._start_learning()
        done, lost = self._crew.wait(self._sampling, [self._learning] if self._learning else [])
        for call in lost:
            del self._sampling[call]
            self._collected = [entry for entry in self._collected if entry[0] is not call.host]
        for call in done:
            if call in self._sampling:
                self._collect(call)
        return self._finish_learning() if self._learning in done else None

    def _collect(self, call: Call) -> None:
        request = self._sampling.pop(call)
        try:
            receipt: Receipt = call.result()
        except ParcelLostError:
            if request.broadcast is self.broadcast:
                raise
            return  # That learner has been replaced already.
        self._crew.next_episodes[call.host] = receipt.next_episode
        self._accept(call.host, receipt)

    def _accept(self, actor: Host, receipt: Receipt) -> None:
        self._collected.append((actor, receipt))
        steps, seconds = self._work[actor]
        self._work[actor] = [0.9 * steps + receipt.steps, 0.9 * seconds + receipt.busy_seconds]

    def _hand_out_steps(self) -> None:
        if not self._lag and (self._sampling or self._collected or self._learning):
            return
        round_steps, ready = self._round_steps(), self._crew.ready
        # Until there is a first p the expert drives, and sampling ahead would only buy more of that.
        ahead = self._lag if self.version else 0
        limit = min(self._learned + (ahead + 1) * round_steps, self._budget)
        if not self._lag:  # Take turns at going first, in case a round is too short for everyone.
            first = self.version * round_steps % len(ready) if round_steps < len(ready) else 0
            self._queue = ready[first:] + ready[:first]
        issued = self._learned + self._learning_steps + sum(receipt.steps for _, receipt in self._collected)
        issued += sum(request.steps for request in self._sampling.values())
        idle, shares = set(ready) - {call.host for call in self._sampling}, self._shares(ready)
        for actor in [actor for actor in self._queue if actor in idle]:
            room = (self._budget if self._may_run_ahead(actor) else limit) - issued
            if room > 0:
                steps = int(min(math.ceil(round_steps * shares[actor]), room))
                self._request(actor, steps)
                issued += steps

    def _may_run_ahead(self, actor: Host) -> bool:
        return False

    def _request(self, actor: Host, steps: int) -> None:
        self._sampling[actor.call("sample", self.broadcast, self.version, steps)] = _Request(steps, self.broadcast)
        self._queue.remove(actor)
        self._queue.append(actor)

    def _round_steps(self) -> int:
        return steps_per_round(self._settings) if self.version else self._settings.round_steps

    def _shares(self, actors: list[Host]) -> dict[Host, float]:
        """An actor's part of a round follows its speed, so that a slow one still reports every round."""
        if not self._lag or not all(self._work[actor][1] for actor in actors):
            return {actor: 1 / len(actors) for actor in actors}
        speeds = {actor: self._work[actor][0] / self._work[actor][1] for actor in actors}
        total = sum(speeds.values())
        return {actor: speed / total for actor, speed in speeds.items()}

    def _fewest_steps_to_learn(self) -> float:
        """Chunks are whole, so a round closes at the count that is nearest to its length."""
        return self._round_steps() * (1 - 0.5 / max(len(self._crew.ready), 1))

    def _start_learning(self) -> None:
        if self._learning or not self._collected:
            return
        if self._lag:
            enough = self._fewest_steps_to_learn()
            self._collected.sort(key=lambda entry: entry[1].version)
            steps, count = 0, 0
            for _, receipt in self._collected:
                if 0 < enough <= steps and self.version - receipt.version < self._lag:
                    break  # This chunk is young enough to wait for the next round.
                steps, count = steps + receipt.steps, count + 1
            if steps < enough and self._sampling:
                return
        elif self._sampling:
            return
        else:
            count = len(self._collected)
            self._collected.sort(key=lambda entry: self._crew.hosts.index(entry[0]))
        taken, self._collected = self._collected[:count], self._collected[count:]
        self._learning_steps = sum(receipt.steps for _, receipt in taken)
        self._learning = self._learner.call("learn", [receipt.chunk for _, receipt in taken])

    def _finish_learning(self) -> Round | None:
        """None if every chunk was lost with its actor."""
        assert self._learning is not None
        result: Round | None = self._learning.result()
        self._learning, self._learning_steps = None, 0
        if result is None:
            return None
        self.broadcast, self.version = result.broadcast, result.figures["round"]
        self._learned = result.figures["env_steps"]
        if self._lag:
            self._hand_out_steps()
            self._start_learning()
        return result
