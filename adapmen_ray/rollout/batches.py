"""Sum a rollout's records up as a sample batch, in which only the labels are rows and all else is counts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from adapmen_ray.core.messages import (
    ALL_TIMED_PARTS,
    TIMED_PARTS,
    UNCOUNTED_STEPS,
    Rows,
    SampleBatch,
    Sums,
    executed_actions,
    first_rows,
    join_rows,
    select_rows,
    stamped,
)
from adapmen_ray.core.threshold import histogram
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.envs.batch import check_observations
from adapmen_ray.envs.episodes import check_finite
from adapmen_ray.rollout.loop import Rollout
from adapmen_ray.rollout.records import Steps
from adapmen_ray.spaces.layout import as_next

# It takes the first copies' observations on each step, the episodes that ended, and the rows of some answers.
StepCheck = Callable[[list[Any], int, Rows], None]
WATCHED_COPIES = 8  # The checks see every step of these.


class Batches:
    """This takes the records away from a rollout, and makes a batch of them."""

    def __init__(self, rollout: Rollout, actor: int, check: StepCheck) -> None:
        self.rollout, self.actor, self._check = rollout, actor, check

    def take(self, seconds: Sums) -> SampleBatch:
        """Check the steps that the rollout has taken, and sum them up."""
        envs, records = self.rollout.envs, self.rollout.records
        seen = [record.step.observations for record in records]
        steps = self._steps(seen if envs.device is None else [first_rows(each, WATCHED_COPIES) for each in seen])
        watched = steps.given & steps.live & (np.arange(len(steps.live)) % envs.count < WATCHED_COPIES)
        batch, answers = self.of(steps, watched)
        check_finite(steps.rewards[steps.live])
        self._check(steps.riders[0], len(envs.finished), answers)
        return self._completed(batch, seconds)

    def salvage(self) -> SampleBatch | None:
        """Sum up the steps of a request that an exception has cut off, or return None if it took none."""
        if not (records := self.rollout.records):
            return None
        # Some copies may have ended an episode within the step that failed.
        del self.rollout.envs.finished[sum(np.count_nonzero(record.ended) for record in records) :]
        return self._completed(self.of(self._steps())[0], dict.fromkeys(ALL_TIMED_PARTS, 0.0))

    def _steps(self, observations: Sequence[Any] = ()) -> Steps:
        rollout, teacher = self.rollout, self.rollout.teacher
        if teacher is None:
            return Steps(rollout.records, [observations])
        steps = Steps(rollout.records, (observations, rollout.envs.is_finite, teacher.take_unchecked()))
        if not steps.riders[1]:  # Nobody knows on which step that began.
            rollout.records = []
            check_observations(False)
        teacher.check(steps.riders[2])
        return steps

    def of(self, steps: Steps, also: np.ndarray | None = None) -> tuple[SampleBatch, Rows]:
        """Return the batch for any records of the rollout. With `also`, add a table of those rows and the labels."""
        rollout, none, recorded = self.rollout, np.zeros_like(steps.live), self.rollout.spending.recorded
        remembered = steps.live if recorded is None else steps.live & np.resize(recorded, len(none))
        has_memory, needs_every_step = rollout.architecture.memory, rollout.method.trainer.needs_every_step
        stored = steps.given & steps.storable & (rollout.method.labels_every_query or steps.takeovers)
        labels, past, every_step, others = steps.rows(
            stored,
            remembered if has_memory else none,
            steps.live if needs_every_step else none,
            none if also is None else also | stored,
        )
        history = steps_of(past, executed_actions(past), rollout.architecture) if has_memory else {}
        uncounted = int(steps.live.sum() - steps.counted.sum())
        return SampleBatch(
            version=rollout.snapshot.version,
            steps=int(steps.counted.sum()),
            queries=0,
            takeovers=int((steps.takeovers & steps.live).sum()),
            gap_counts=histogram(steps.scores[steps.counted]),
            labels=stamped(labels, actor=self.actor, version=rollout.snapshot.version),
            derived=join_rows(record.decided.derived for record in steps.records if record.decided.derived),
            episodes=[],
            seconds={},
            sums={UNCOUNTED_STEPS: uncounted} if uncounted else {},
            every_step=self._with_failures(every_step) if needs_every_step else {},
            history=history and stamped(history, actor=self.actor),
        ), others

    def _with_failures(self, rows: Rows) -> Rows:
        envs, failed = self.rollout.envs, rows["terminated"] | rows["truncated"]
        failed[failed] = [episode.failed for episode in envs.finished[len(envs.finished) - failed.sum() :]]
        names = (*envs.columns, *as_next(envs.columns), "takeover", "terminated")
        return {name: rows[name] for name in names} | {"action": executed_actions(rows), "failed": failed}

    def _completed(self, batch: SampleBatch, seconds: Sums) -> SampleBatch:
        rollout = self.rollout
        episodes, rollout.envs.finished, rollout.records = rollout.envs.finished, [], []
        sums = rollout.take_sums() | batch.sums
        return replace(batch, queries=rollout.expert.queries, episodes=episodes, seconds=seconds, sums=sums)


def emptied(batch: SampleBatch, version: int) -> SampleBatch:
    """Return a batch with the same columns, in which nothing happened."""
    labels, seconds = select_rows(batch.labels, slice(0)), dict.fromkeys(TIMED_PARTS, 0.0)
    return SampleBatch(version, 0, 0, 0, np.zeros_like(batch.gap_counts), labels, [], seconds)
