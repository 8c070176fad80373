"""The steps that led to a crash show what went wrong while there was still time, so they are asked about after it."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.messages import join_batches, join_rows, rows_of, stamped
from adapmen_ray.rollout.loop import Rollout
from adapmen_ray.rollout.records import Answered, Record, Steps


class Hindsight:
    """This keeps the newest records of a rollout, as far back as its ask rule looks."""

    def __init__(self, rollout: Rollout, steps_back: tuple[int, ...], actor: int) -> None:
        self._rollout, self._steps_back, self._actor = rollout, steps_back, actor
        self._recent: deque[Record] = deque(maxlen=max(steps_back) + 1)

    @classmethod
    def of(cls, rollout: Rollout, actor: int) -> "Hindsight | None":
        expert, ask_rule = rollout.expert, rollout.ask_rule
        steps_back = ask_rule.steps_before_a_crash if ask_rule and rollout.method.settings.query_budget else ()
        # The episode has moved on, so an expert that reads the simulator or follows the actions cannot answer.
        return (
            cls(rollout, steps_back, actor)
            if steps_back and not (expert.is_stateful or expert.follows_actions)
            else None
        )

    def answers(self) -> Iterator[Answered]:
        """Ask about the steps before each crash in the rollout's records, as far as the grant reaches."""
        rollout, expert = self._rollout, self._rollout.expert
        room = None if expert.allowance is None else expert.allowance - expert.queries
        if not Novelty.is_in(rollout.snapshot) or not (chosen := self._before_crashes()[:room]):
            return
        copies = np.arange(rollout.envs.count)
        missed = (
            join_batches([record.query([copy], rollout.architecture.head) for record, copy in chosen]),
            join_rows(Steps([record]).rows(copies == copy)[0] for record, copy in chosen),
        )
        # An expert that works row by row is asked so too, in order that each answer is safe before the next is begun.
        parts = [slice(None)] if expert.is_batched else [slice(row, row + 1) for row in range(len(chosen))]
        for query, rows in (rows_of(missed, part) for part in parts):
            answer = expert.ask(query._replace(with_shortfalls=rollout.with_shortfalls, may_repeat=False))
            labels = stamped(answer.label(rows), actor=self._actor, version=rollout.snapshot.version)
            yield Answered(labels, rollout.plans.derive(answer.plans, rows))

    def _before_crashes(self) -> list[tuple[Record, int]]:
        rollout, chosen = self._rollout, list[tuple[Record, int]]()
        endings, recorded = iter(rollout.envs.finished), rollout.spending.recorded
        for record in rollout.records:
            self._recent.append(record)
            for copy in record.ended.nonzero()[0].tolist():
                if next(endings).failed and (recorded is None or recorded[copy]):
                    chosen += islice(self._unasked_steps_of(copy), rollout.plans.queries_for_a_crash)
        return chosen

    def _unasked_steps_of(self, copy: int) -> Iterator[tuple[Record, int]]:
        episode = self._recent[-1].episodes[copy]
        for record in (self._recent[-1 - back] for back in self._steps_back if back < len(self._recent)):
            if record.live[copy] and record.episodes[copy] == episode and not record.decided.asked[copy]:
                yield record, copy
