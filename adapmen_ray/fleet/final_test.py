"""The test after training: who plays it, what the expert is asked for it, and what it shows."""

from functools import partial

from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.fleet.actors import ActorLostError
from adapmen_ray.fleet.expert_test import ExpertTest, Played
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle, ObjectLostError
from adapmen_ray.fleet.worker_group import Progress, WorkerGroup


class FinalTest:
    """A FinalTest has the student and the expert play, and counts every query that held-out episodes take."""

    def __init__(self, job: Job, workers: WorkerGroup, stored: ExpertTest, findings: Findings) -> None:
        self._job, self._workers, self._stored, self._findings = job, workers, stored, findings

    @property
    def queries(self) -> int:
        return self._stored.queries

    def add_queries(self, queries: int) -> None:
        self._stored.queries += queries
        self._stored.save()

    def play(
        self, student: ObjectHandle[PolicySnapshot], progress: Progress | None, experts_episodes: list[Episode] | None
    ) -> Played:
        """Play the test. The expert sits it out if its episodes are given, as by another run of a comparison."""
        counted, count = self.queries, self._job.test_episodes
        alone = partial(self._workers.play, student, "test", count, progress)
        if experts_episodes is not None:
            played = alone() | {"expert": experts_episodes}
        else:
            try:
                played = self._stored.play(self._workers, student, count, progress)
            except (ActorLostError, ObjectLostError):
                raise
            except AdapMenError as error:
                if not self._stored.episodes:
                    raise
                played = alone()  # If this fails too, the fault was not the expert's.
                message = f"The expert has no test scores, because its test failed. {error}"
                self._findings.add(Finding("expert-test-failed", message))
        # The actors also know of a test that failed, and of earlier evaluations.
        self.add_queries(max(counted + self._workers.take_test_queries() - self.queries, 0))
        return played
