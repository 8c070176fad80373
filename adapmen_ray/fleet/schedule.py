"""When each actor samples and when the learner learns."""

import math

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.hosts import Call, Host
from adapmen_ray.fleet.learner_post import Round
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.worker import Receipt
from adapmen_ray.settings.schema import Settings

_FEWEST_ROUNDS = 50


def steps_per_round(settings: Settings) -> int:
    """A request costs milliseconds however short it is, so a large fleet takes a K for every two actors at once."""
    if not settings.max_lag:
        return settings.round_steps
    room = settings.steps // (_FEWEST_ROUNDS * settings.round_steps)
    return settings.round_steps * max(min(settings.actors // 2, room), 1)


class Schedule:
    """Hands out steps, at most `max_lag` rounds ahead of the learner. With no lag, nothing depends on timing.

    Nobody waits for an actor that is late, so its one chunk is the only thing that can be older than `max_lag`.
    """

    def __init__(self, settings: Settings, actors: list[Host], learner: Host, budget: float) -> None:
        self._settings, self._actors, self._learner, self._budget = settings, actors, learner, budget
        self._lag = settings.max_lag if settings.actors else 0
        self._idle = list(actors)
        self._sampling: dict[Call, int] = {}
        self._collected: list[tuple[Host, Receipt]] = []
        self._learning: Call | None = None
        self._work = {actor: [0.0, 0.0] for actor in actors}  # Steps and seconds, for each actor's speed.
        self.restart(0, 0)

    def restart(self, version: int, steps: int) -> None:
        """Go on from the learner's present state, and drop the steps that it has not seen."""
        hosts.gather([*self._sampling, *filter(None, [self._learning])])
        self._idle, self._sampling, self._collected, self._learning = list(self._actors), {}, [], None
        self.broadcast: Parcel[Broadcast] = self._learner.call("broadcast").result()
        self.version, self._learned, self._issued = version, steps, steps

    def next_round(self) -> Round:
        """Return when the learner has finished a round. Actors go on sampling in the meantime."""
        if self._learned >= self._budget:
            self._budget = math.inf  # The caller has asked for more.
        while True:
            self._hand_out_steps()
            self._start_learning()
            done = hosts.finished([*self._sampling, *filter(None, [self._learning])])
            for call in done:
                if call in self._sampling:
                    self._collect(call)
            if self._learning in done:
                return self._finish_learning()

    def _collect(self, call: Call) -> None:
        receipt: Receipt = call.result()
        self._issued += receipt.steps - self._sampling.pop(call)  # A batch of environments can overshoot.
        self._collected.append((call.host, receipt))
        self._idle.append(call.host)
        steps, seconds = self._work[call.host]
        self._work[call.host] = [0.9 * steps + receipt.steps, 0.9 * seconds + receipt.busy_seconds]

    def _hand_out_steps(self) -> None:
        if not self._lag and (self._sampling or self._collected or self._learning):
            return
        round_steps = self._round_steps()
        # Until there is a first p the expert drives, and sampling ahead would only buy more of that.
        ahead = self._lag if self.version else 0
        limit = min(self._learned + (ahead + 1) * round_steps, self._budget)
        if not self._lag:  # Take turns at going first, in case a round is too short for everyone.
            first = self.version * round_steps % len(self._actors) if round_steps < len(self._actors) else 0
            self._idle = self._actors[first:] + self._actors[:first]
        while self._idle and self._issued < limit:
            actor = self._idle.pop(0)
            steps = int(min(math.ceil(round_steps * self._share(actor)), limit - self._issued))
            self._sampling[actor.call("sample", self.broadcast, self.version, steps)] = steps
            self._issued += steps

    def _round_steps(self) -> int:
        return steps_per_round(self._settings) if self.version else self._settings.round_steps

    def _share(self, actor: Host) -> float:
        """An actor's part of a round follows its speed, so that a slow one still reports every round."""
        if not self._lag or not all(seconds for _, seconds in self._work.values()):
            return 1 / len(self._actors)
        speeds = {host: steps / seconds for host, (steps, seconds) in self._work.items()}
        return speeds[actor] / sum(speeds.values())

    def _start_learning(self) -> None:
        if self._learning or not self._collected:
            return
        if self._lag:
            self._collected.sort(key=lambda entry: entry[1].version)
            steps, count = 0, 0
            for _, receipt in self._collected:
                if steps >= self._enough() and self.version - receipt.version < self._lag:
                    break  # This chunk is young enough to wait for the next round.
                steps, count = steps + receipt.steps, count + 1
            if steps < self._enough() and self._sampling:
                return
        elif self._sampling:
            return
        else:
            count = len(self._collected)
            self._collected.sort(key=lambda entry: self._actors.index(entry[0]))
        taken, self._collected = self._collected[:count], self._collected[count:]
        self._learning = self._learner.call("learn", [receipt.chunk for _, receipt in taken])

    def _enough(self) -> float:
        """Chunks are whole, so a round closes at the count that is nearest to K."""
        return self._round_steps() * (1 - 0.5 / len(self._actors))

    def _finish_learning(self) -> Round:
        assert self._learning is not None
        result: Round = self._learning.result()
        self._learning = None
        self.broadcast, self.version = result.broadcast, result.figures["round"]
        self._learned = result.figures["env_steps"]
        if self._lag:
            self._hand_out_steps()
            self._start_learning()
        return result
