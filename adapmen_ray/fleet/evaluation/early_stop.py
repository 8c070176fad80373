"""Under `require.stop`, look at validation episodes now and then, and say when they show the requirements met."""

import logging
import math

from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.fleet.evaluation.expert_test import ExpertTest
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.worst_outcomes import WorstSeen
from adapmen_ray.verdict.intervals import RISK
from adapmen_ray.verdict.requirements import MET, NOT_MET, Trials, verdict_at

logger = logging.getLogger(__name__)

LOOKS = 9  # One after each tenth of the run but the last.
RISK_OF_A_LOOK = RISK / LOOKS  # Bonferroni's correction, which holds although the looks share their episodes.
_EPISODES_PER_TEST_EPISODE = 1.5  # At that risk, this many are about as decisive as the test.
_SHORTER_LOOKS, _RISK_OF_GIVING_UP = (5, 25, 125), 0.2  # These counts of episodes can only show a miss.


class EarlyStop:
    """The expert plays each validation episode at most once, and only for `require.share`."""

    def __init__(
        self, job: Job, workers: WorkerGroup, folder: RunFolder | None, worst: WorstSeen, time_limit: int | None
    ) -> None:
        self._workers, self._limits, self._worst, self._looks = workers, job.settings.require.limits, worst, 0
        self._available = job.task.held_out_episodes
        self._episodes, experts = (
            min(math.ceil(_EPISODES_PER_TEST_EPISODE * count), self._available)
            for count in (job.test_episodes, job.settings.eval.expert_episodes * ("share" in self._limits))
        )
        self._expert = ExpertTest(job, folder.expert_validation if folder and experts else None, "validation", experts)
        if episodes := self._expert.episodes - len(self._expert.reusable):
            steps = min(time_limit or job.settings.eval.max_steps, job.settings.eval.max_steps)
            logger.warning(
                "To stop at require.share, the expert plays %s validation episodes of up to %s steps. That is up to %s "
                "queries, which no budget covers. require.return needs none.",
                *(f"{count:,}" for count in (episodes, steps, episodes * steps)),
            )

    def is_due(self, share_spent: float) -> bool:
        return self._looks < int(share_spent * (LOOKS + 1)) <= LOOKS and self._workers.can_play_held_out()

    def look(self, student: ObjectHandle[PolicySnapshot], share_spent: float) -> list[Episode] | None:
        """Return the student's episodes if they show every requirement met."""
        episodes = self._episodes_that_pass(student)
        self._looks = int(share_spent * (LOOKS + 1))
        return episodes

    def _episodes_that_pass(self, student: ObjectHandle[PolicySnapshot]) -> list[Episode] | None:
        for count in _SHORTER_LOOKS:
            is_worth_it = self._workers.episodes_at_once <= count < self._episodes / 2
            if is_worth_it and verdict_at(_RISK_OF_GIVING_UP, self._limits, self._play(student, count)) == NOT_MET:
                return None
        trials = self._play(student, self._episodes)
        return list(trials.student) if verdict_at(RISK_OF_A_LOOK, self._limits, trials) == MET else None

    def _play(self, student: ObjectHandle[PolicySnapshot], count: int) -> Trials:
        played = self._expert.play(self._workers, student, count, None)
        self._expert.save()
        self._worst.add(played["student"] + played["expert"])
        return Trials(played["student"], played["expert"], available=self._available, worst=self._worst.outcomes)
