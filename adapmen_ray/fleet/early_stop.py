"""Under `require.stop`, look at validation episodes now and then, and say when they show the requirements met."""

import math
from functools import partial

from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.fleet.expert_test import ExpertTest
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.verdict.requirements import MET, NOT_MET, Trials, verdict_at

LOOKS = 9  # One after each tenth of the run but the last.
RISK_OF_A_LOOK = 0.05 / LOOKS  # Bonferroni's correction, which holds although the looks share their episodes.
_EPISODES_PER_TEST_EPISODE = 1.5  # At that risk, this many are about as decisive as the test.
_FIRST_EPISODES, _RISK_OF_GIVING_UP = 5, 0.2


class EarlyStop:
    """The expert plays each validation episode at most once, and only for `require.share`."""

    def __init__(self, job: Job, workers: WorkerGroup, folder: RunFolder | None) -> None:
        self._workers, self._limits, self._looks = workers, job.settings.require.limits, 0
        self._episodes = min(
            math.ceil(_EPISODES_PER_TEST_EPISODE * job.settings.eval.episodes), job.task.held_out_episodes
        )
        file = folder.expert_validation if folder else None
        self._expert = ExpertTest(job, file, self._episodes) if "share" in self._limits else None

    def notice_of_cost(self, episode_steps: int) -> str | None:
        if not (episodes := self._episodes - len(self._expert.reusable) if self._expert else 0):
            return None
        return (
            f"To stop at require.share, the expert plays {episodes:,} validation episodes of up to {episode_steps:,} "
            f"steps. That is up to {episodes * episode_steps:,} queries, which no budget covers. require.return needs "
            "none."
        )

    def is_due(self, share_spent: float) -> bool:
        return self._looks < int(share_spent * (LOOKS + 1)) <= LOOKS

    def look(self, student: ObjectHandle[PolicySnapshot], share_spent: float) -> list[Episode] | None:
        """Return the student's episodes if they show every requirement met."""
        trials = None if self._is_a_clear_miss(student) else self._play(student, self._episodes)
        self._looks = int(share_spent * (LOOKS + 1))
        return list(trials.student) if trials and verdict_at(RISK_OF_A_LOOK, self._limits, trials) == MET else None

    def _is_a_clear_miss(self, student: ObjectHandle[PolicySnapshot]) -> bool:
        """Play a few episodes first, unless the expert has yet to play them all."""
        if self._episodes <= 2 * _FIRST_EPISODES or (self._expert and len(self._expert.reusable) < self._episodes):
            return False
        return verdict_at(_RISK_OF_GIVING_UP, self._limits, self._play(student, _FIRST_EPISODES)) == NOT_MET

    def _play(self, student: ObjectHandle[PolicySnapshot], episodes: int) -> Trials:
        play = partial(self._workers.play, student, "validation", episodes, None, self._expert is not None)
        if self._expert is None:
            return Trials(play()["student"])
        played = self._expert.play(play)
        self._expert.save()
        return Trials(played["student"], played["expert"][:episodes])
