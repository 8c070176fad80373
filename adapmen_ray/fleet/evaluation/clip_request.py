"""Ask an actor for the report's clip. A fault here costs the clip, and never the run."""

import contextlib
import math
import statistics
from typing import Any

from adapmen_ray import findings
from adapmen_ray.core.messages import PolicySnapshot
from adapmen_ray.errors import account_of
from adapmen_ray.fleet.actors import ActorLostError, finished
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker


class ClipRequest:
    """A Ray actor records at once, while the others play the test. In one process it waits for `result`."""

    def __init__(
        self, job: Job, workers: WorkerGroup, student: ObjectHandle[PolicySnapshot], rounds: list[dict[str, Any]]
    ) -> None:
        settings = job.settings
        self._workers, self._timeout = workers, settings.actor_timeout
        # The very last p lets everything pass once a label budget is spent.
        thresholds = [metrics["p"] for metrics in rounds[-10:] if math.isfinite(metrics["p"])]
        can_gate = job.expert and thresholds and settings.ask == "now"
        rate = min((settings.most_queries or settings.steps) / settings.steps, 1)
        is_wanted = settings.eval.clip and settings.eval.expert and can_gate
        self._arguments = (student, statistics.median(thresholds), rate) if is_wanted else None
        self._begun = (
            [workers.begin(RolloutWorker.record_clip, *self._arguments)] if self._arguments and settings.actors else []
        )

    def result(self) -> tuple[bytes | None, int]:
        """Return the clip as WebP, and the queries that it took."""
        if not self._arguments:
            return None, 0
        try:
            with contextlib.suppress(ActorLostError):
                for recording in finished(self._begun, self._timeout):
                    return recording.result()
            return self._workers.ask(RolloutWorker.record_clip, *self._arguments)
        except Exception as error:
            findings.warn("no-clip", f"The report has no clip, because rendering failed. {account_of(error)}")
            return None, 0
