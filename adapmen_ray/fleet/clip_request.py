"""The report's clip. A fault here costs the clip, and never the run."""

import logging
import math
import statistics
from typing import Any, NamedTuple

from adapmen_ray.core.messages import PolicySnapshot
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.fleet.actors import Future, finished
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker

logger = logging.getLogger(__name__)


class RecordedClip(NamedTuple):
    """With the queries that it took."""

    webp: bytes | None = None
    queries: int = 0


class ClipRequest:
    """A Ray actor records at once, while the others play the test. In one process it waits for `result`."""

    def __init__(
        self, job: Job, workers: WorkerGroup, student: ObjectHandle[PolicySnapshot], rounds: list[dict[str, Any]]
    ) -> None:
        self._settings = settings = job.settings
        self._workers, self._student = workers, student
        # The very last p lets everything pass once a label budget is spent.
        self._thresholds = [metrics["p"] for metrics in rounds[-10:] if math.isfinite(metrics["p"])]
        can_gate = job.expert and self._thresholds and settings.ask == "now"
        self._is_wanted = bool(settings.eval.clip and settings.eval.expert and can_gate)
        self._recording = self._start() if self._is_wanted and settings.actors else None

    def _start(self) -> Future[tuple[bytes | None, int]]:
        settings, actor = self._settings, (self._workers.ready or self._workers.actors)[0]
        rate = min((settings.most_queries or settings.steps) / settings.steps, 1)
        return actor.call(RolloutWorker.record_clip, self._student, statistics.median(self._thresholds), rate)

    def result(self) -> RecordedClip:
        if not self._is_wanted:
            return RecordedClip()
        try:
            recording = self._recording or self._start()
            if not finished([recording], self._settings.actor_timeout):
                raise AdapMenError(f"It took more than actor_timeout={self._settings.actor_timeout:g} s.")
            return RecordedClip(*recording.result())
        except Exception as error:
            logger.warning("The report has no clip, because rendering failed. %s", account_of(error))
            return RecordedClip()
