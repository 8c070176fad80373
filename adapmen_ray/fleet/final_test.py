"""The test after training: who plays it, what the expert is asked for it, and what it shows."""

from collections.abc import Callable
from functools import partial

from adapmen_ray.core.messages import Episode
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.fleet.expert_test import ExpertTest, Played
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.worker_group import WorkerGroup

# It is told whether the expert plays, and how many of its first episodes it may leave out.
Play = Callable[[bool, int], Played]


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

    def play(self, play: Play, experts_episodes: list[Episode] | None = None) -> Played:
        """Play the test. The expert sits it out if its episodes are given, as by another run of a comparison."""
        counted, with_expert = self.queries, self._job.settings.eval.expert and experts_episodes is None
        played = self._stored.play(partial(self._play_despite_the_expert, play, with_expert))
        # The actors also know of a test that failed, and of earlier evaluations.
        self.add_queries(max(counted + self._workers.take_test_queries() - self.queries, 0))
        return played | {"expert": experts_episodes or played["expert"]}

    def _play_despite_the_expert(self, play: Play, with_expert: bool, expert_has: int) -> Played:
        try:
            return play(with_expert, expert_has)
        except AdapMenError as error:
            if not (with_expert and self._job.expert):
                raise
            played = play(False, expert_has)  # If this fails too, the fault was not the expert's.
            message = f"The expert has no test scores, because its test failed. {error}"
            self._findings.add(Finding("expert-test-failed", message))
            return played
