"""The rollout actors, as a group that takes in late ones, replaces lost ones and shares out episodes."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.envs.tasks import Split
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.q_check import PROBES_PER_EPISODE, Probe
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.hosts import Call, Host, HostLostError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel, ParcelLostError
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.worker import Worker

logger = logging.getLogger(__name__)

Progress = Callable[[int], None]
MOST_LOSSES = 3  # In a row, with no work done in between.
_POLL_SECONDS = 1
_LARGEST_BLOCK = 10  # Episodes, so that a long evaluation is not taken for a hung actor.


class Crew:
    def __init__(self, job: Job, placement: Placement, first_episode: int = 0) -> None:
        """Starts the actors side by side, and does not wait for them."""
        self._job, self._placeable, self._timeout = job, placement.placeable, job.settings.actor_timeout
        count = max(job.settings.actors, 1)
        self.hosts = [Host(f"Rollout actor {index}", "RolloutActor", placement.rollout) for index in range(count)]
        # A replacement goes on from here, so that no episode's number is used twice.
        self.next_episodes = dict.fromkeys(self.hosts, first_episode)
        self._losses = Counter[Host]()
        self._starting = {host: self._start(host) for host in self.hosts}

    def _start(self, host: Host) -> Call:
        return start_worker(host, self._job, self.hosts.index(host), self.next_episodes[host])

    @property
    def ready(self) -> list[Host]:
        return [host for host in self.hosts if host not in self._starting]

    def wait_until_ready(self) -> None:
        """Waits for the actors that there is room for. The others join when they can."""
        deadline = time.monotonic() + self._timeout
        while not self.ready or (len(self.ready) < self._placeable and time.monotonic() < deadline):
            self.wait(())

    def wait(self, calls: Collection[Call], others: Collection[Call] = ()) -> tuple[list[Call], list[Call]]:
        """Waits a moment for the crew's `calls` or for `others`. Returns those that finished, and those lost."""
        done = hosts.finished([*calls, *others, *self._starting.values()], _POLL_SECONDS)
        lost = [call for call in calls if not self._survives(call, call in done)]
        for host, call in list(self._starting.items()):
            if call in done and self._survives(call, True):
                del self._starting[host]
        if not self.ready and min(call.seconds for call in self._starting.values()) > self._timeout:
            raise AdapMenError(
                f"No rollout actor has started in {self._timeout:g} s. Check with `ray status` that a node has a free "
                "CPU for one, or raise actor_timeout."
            )
        return [call for call in (*calls, *others) if call in done and call not in lost], lost

    def _survives(self, call: Call, finished: bool) -> bool:
        """Replaces the actor if it does not."""
        host = call.host
        if call.outdated:
            return False
        try:
            if finished:
                call.result()
                if host not in self._starting:
                    del self._losses[host]
            elif call.seconds > self._timeout:
                raise HostLostError(f"{host.name} gave no answer in actor_timeout={self._timeout:g} s.")
        except ParcelLostError:
            pass  # That is the learner's loss, and the caller meets it in the result.
        except HostLostError as loss:
            self._losses[host] += 1
            if self._losses[host] >= MOST_LOSSES:
                raise AdapMenError(
                    f"{loss} That happened {MOST_LOSSES} times in a row. Run with actors=0 to see the fault itself, "
                    "check the memory, or raise actor_timeout for a slow expert."
                ) from None
            logger.warning("%s Another takes its place.", loss)
            host.replace()
            self._starting[host] = self._start(host)
            return False
        return True

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a worker's method on any one actor."""
        return self._run_all(method, [arguments])[0]

    def evaluate(
        self,
        student: Parcel[Broadcast] | None,
        split: Split,
        episodes: int,
        progress: Progress | None = None,
        with_expert: bool = True,
    ) -> dict[str, Scores]:
        """Score the student and the expert, where there is one, on the first `episodes` of the split."""
        with_expert = with_expert and self._job.expert is not None
        blocks = self._share_out("evaluate", (student, with_expert, split), episodes, progress)
        return {
            name: score([episode for block in blocks for episode in block.get(name, ())])
            for name in ("student", "expert")
        }

    def probe_q(self, probes: int, progress: Progress) -> list[Probe]:
        """Empty if the expert has no Q."""
        if not probes or not self.ask("has_q"):
            return []
        episodes = min(math.ceil(probes / PROBES_PER_EPISODE), self._job.task.held_out_episodes)
        each = math.ceil(probes / episodes)
        blocks = self._share_out("probe_q", (each,), episodes, lambda done: progress(min(done * each, probes)))
        return [probe for block in blocks for probe in block][:probes]

    def _share_out(
        self, method: str, arguments: tuple[Any, ...], episodes: int, progress: Progress | None
    ) -> list[Any]:
        """Call a worker's method on blocks of episode numbers. The results come back in the episodes' order."""
        size = min(max(1, math.ceil(episodes / (25 * len(self.hosts)))), _LARGEST_BLOCK)
        requests = [(*arguments, range(start, min(start + size, episodes))) for start in range(0, episodes, size)]
        return self._run_all(method, requests, progress and (lambda count: progress(min(count * size, episodes))))

    def _run_all(self, method: str, requests: list[tuple[Any, ...]], progress: Progress | None = None) -> list[Any]:
        waiting = list(range(len(requests)))[::-1]
        running: dict[Call, int] = {}
        results: dict[int, Any] = {}
        while waiting or running:
            busy = {call.host for call in running}
            for host in [host for host in self.ready if host not in busy][: len(waiting)]:
                number = waiting.pop()
                running[host.call(method, *requests[number])] = number
            done, lost = self.wait(running)
            waiting += [running.pop(call) for call in lost]
            results |= {running.pop(call): call.result() for call in done}
            if progress and done:
                progress(len(results))
        return [results[number] for number in range(len(requests))]


def start_worker(host: Host, job: Job, index: int = 0, first_episode: int = 0) -> Call:
    if host.actor is not None and job.code.files:
        host.create(job.code.install)  # The job cannot be unpickled until the user's modules can be imported.
    return host.create(job.worker or Worker, job, index, first_episode)
