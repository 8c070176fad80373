"""One evaluator serves a run, or a command that only tests. It counts every query that held-out episodes take."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.envs.tasks import Split
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.cost_notice import notice_of_test_calls
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.fleet.actors import ActorLostError
from adapmen_ray.fleet.evaluation.clip_request import ClipRequest
from adapmen_ray.fleet.evaluation.early_stop import EarlyStop
from adapmen_ray.fleet.evaluation.expert_test import ExpertTest, Played
from adapmen_ray.fleet.evaluation.run_checks import RunChecks
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle, ObjectLostError
from adapmen_ray.fleet.worker_group import Progress, WorkerGroup
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.worst_outcomes import WorstSeen
from adapmen_ray.verdict.costs import has_fewer_costs, may_be_beaten
from adapmen_ray.verdict.requirements import Trials

logger = logging.getLogger(__name__)

Student = ObjectHandle[PolicySnapshot]


class Evaluator:
    """An evaluator has the student and the expert play, and keeps what that has shown and cost."""

    def __init__(
        self,
        job: Job,
        workers: WorkerGroup,
        findings: Findings,
        worst: WorstSeen,
        folder: RunFolder | None = None,
        replay_expert: bool = False,
    ) -> None:
        """Find the expert's stored episodes, say what the missing ones may cost, and probe the environment."""
        self._job, self._workers, self._findings, self._worst = job, workers, findings, worst
        self.expert_test, settings = ExpertTest.of(job, folder, replay_expert), job.settings
        if job.test_episodes > (usual := settings.eval.expert_episodes):
            expert = f", and the expert the first {usual:,}" if self.expert_test.episodes else ""
            logger.info(
                "To judge the requirements, the student plays %s test episodes%s. eval.episodes changes that.",
                *(f"{job.test_episodes:,}", expert),
            )
        limit = workers.ask(EvaluationWorker.time_limit)
        if job.expert and (text := notice_of_test_calls(settings, limit, len(self.expert_test.reusable))):
            logger.warning("%s", text)
        self._early_stop = EarlyStop(job, workers, folder, worst, limit) if settings.require.stop else None
        self.checks = RunChecks(job, workers, findings)
        findings.stop_if_asked()

    def scores(self, student: Student, split: Split, episodes: int) -> dict[str, Scores]:
        experts = range(episodes if self._job.settings.eval.expert else 0)
        played = self._workers.play(student, split, episodes, None, experts)
        self._worst.add(played["student"] + played["expert"])
        return {name: score(each) for name, each in played.items()}

    def episodes_that_pass(self, student: Student, share_spent: float) -> list[Episode] | None:
        """Under `require.stop`, return the student's episodes if a look is due and shows every requirement met."""
        if not (self._early_stop and self._early_stop.is_due(share_spent)):
            return None
        episodes = self._early_stop.look(student, share_spent)
        self._add_queries(self._workers.take_test_queries())
        return episodes

    def with_fewer_costs(self, last: Student, earlier: Student | None) -> PolicySnapshot | None:
        """Return the earlier student if validation shows that it has a cost less often, and does its task as often."""
        if earlier is None or earlier.key == last.key or not (count := self._job.test_episodes):
            return None
        with contextlib.suppress(ObjectLostError):  # It went with an earlier learner.
            episodes = self._play_alone(last, count)
            if may_be_beaten(episodes) and has_fewer_costs(self._play_alone(earlier, count), episodes):
                snapshot = earlier.open()
                logger.info("The student of round %d is kept, since it has a cost less often.", snapshot.version)
                return snapshot
        return None

    def _play_alone(self, student: Student, episodes: int) -> list[Episode]:
        played = self._workers.play(student, "validation", episodes)["student"]
        self._worst.add(played)
        return played

    def play_test(
        self, student: Student | None, progress: Progress | None, experts_episodes: list[Episode] | None = None
    ) -> Played:
        """Play the test. The expert sits it out if its episodes are given, as by another run of a comparison."""
        count = self._job.test_episodes if student else self.expert_test.episodes
        alone = partial(self._workers.play, student, "test", count, progress)
        if experts_episodes is not None:
            return alone() | {"expert": experts_episodes}
        try:
            return self.expert_test.play(self._workers, student, count, progress)
        except AdapMenError as error:
            if isinstance(error, ActorLostError | ObjectLostError) or not (student and self.expert_test.episodes):
                raise
            played = alone()  # If this fails too, the fault was not the expert's.
            message = f"The expert has no test scores, because its test failed. {error}"
            self._findings.add(Finding("expert-test-failed", message))
            return played

    def trials_of(self, played: Played, training: Sequence[Episode] = ()) -> Trials:
        """Check the test's episodes, and return them with the worst outcomes that are known."""
        self._worst.add(played["student"] + played["expert"])
        return replace(self.checks.after_test(played, training), worst=self._worst.outcomes)

    def begin_test(self, student: Student, rounds: list[dict[str, Any]] | None) -> None:
        """Prepare for a run's test. With the metrics of its `rounds`, a clip is filmed meanwhile."""
        self._queries_before = self.expert_test.queries
        if rounds is not None:
            self._clip = ClipRequest(self._job, self._workers, student, rounds)

    def store_test(self) -> None:
        """Store the expert's episodes. The actors also know the queries of a failed test, and of other episodes."""
        self._add_queries(max(self._queries_before + self._workers.take_test_queries() - self.expert_test.queries, 0))

    def finish_clip(self) -> bytes | None:
        clip, queries = self._clip.result()
        self._add_queries(queries)
        return clip

    def _add_queries(self, queries: int) -> None:
        self.expert_test.queries += queries
        self.expert_test.save()
