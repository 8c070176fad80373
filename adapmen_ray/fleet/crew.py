"""The rollout actors, as a group that can be started, asked to evaluate and stopped."""

import math
from collections.abc import Callable
from typing import Any

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.envs.tasks import Split
from adapmen_ray.experts.q_check import PROBES_PER_EPISODE, Probe
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.hosts import Call, Host
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.worker import Worker

Progress = Callable[[int], None]


class Crew:
    def __init__(self, job: Job, placement: Placement) -> None:
        """Starts the actors side by side, and does not wait for them."""
        self._job = job
        count = max(job.settings.actors, 1)
        self.hosts = [Host(f"Rollout actor {index}", "RolloutActor", placement.rollout) for index in range(count)]
        self._starting = [host.create(Worker, job, index) for index, host in enumerate(self.hosts)]

    def wait_until_ready(self) -> None:
        hosts.gather(self._starting)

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
        if not probes or not self.hosts[0].call("has_q").result():
            return []
        episodes = min(math.ceil(probes / PROBES_PER_EPISODE), self._job.task.held_out_episodes)
        each = math.ceil(probes / episodes)
        blocks = self._share_out("probe_q", (each,), episodes, lambda done: progress(min(done * each, probes)))
        return [probe for block in blocks for probe in block][:probes]

    def _share_out(
        self, method: str, arguments: tuple[Any, ...], episodes: int, progress: Progress | None
    ) -> list[Any]:
        """Call a worker's method on blocks of episode numbers. The results come back in the episodes' order."""
        size = max(1, math.ceil(episodes / (25 * len(self.hosts))))
        blocks = [range(start, min(start + size, episodes)) for start in range(0, episodes, size)]
        waiting, idle = blocks[::-1], list(self.hosts)
        running: dict[Call, range] = {}
        results: dict[range, Any] = {}
        while waiting or running:
            while waiting and idle:
                block = waiting.pop()
                running[idle.pop().call(method, *arguments, block)] = block
            for call in hosts.finished(running):
                results[running.pop(call)] = call.result()
                idle.append(call.host)
            if progress:
                progress(sum(map(len, results)))
        return [results[block] for block in blocks]
