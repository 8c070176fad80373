"""The steps that led to a crash or a cost show what went wrong in good time, so they are asked about after it."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from adapmen_ray.core.asking import AskRule, Novelty
from adapmen_ray.core.messages import join_batches, join_rows, rows_of, stamped
from adapmen_ray.rollout.loop import Rollout
from adapmen_ray.rollout.records import Answered, Record, Steps


class Hindsight:
    """This keeps the newest records of a rollout, as far back as its ask rule looks."""

    def __init__(self, rollout: Rollout, rule: AskRule, actor: int) -> None:
        self._rollout, self._rule, self._actor = rollout, rule, actor
        furthest = max(rule.steps_before_a_crash + rule.steps_before_a_cost)
        self._recent: deque[tuple[Record, np.ndarray]] = deque(maxlen=furthest + 1)  # Each with its unasked rows.

    @classmethod
    def of(cls, rollout: Rollout, actor: int) -> "Hindsight | None":
        expert, rule = rollout.expert, rollout.ask_rule
        # The episode has moved on, so an expert that reads the simulator or follows the actions cannot answer.
        if not (rule and rollout.method.settings.query_budget) or expert.is_stateful or expert.follows_actions:
            return None
        return cls(rollout, rule, actor) if rule.steps_before_a_crash or rule.steps_before_a_cost else None

    def answers(self) -> Iterator[Answered]:
        """Ask about the steps before each crash or cost in the rollout's records, as far as the grant reaches."""
        rollout, expert = self._rollout, self._rollout.expert
        room = None if expert.allowance is None else expert.allowance - expert.queries
        if not Novelty.is_in(rollout.snapshot) or not (chosen := self._before_mishaps()[:room]):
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

    def _before_mishaps(self) -> list[tuple[Record, int]]:
        rollout, rule, chosen = self._rollout, self._rule, list[tuple[Record, int]]()
        endings = iter(rollout.envs.finished)
        for record in rollout.records:
            self._recent.append((record, record.live & ~record.decided.asked))
            for copy in record.ended.nonzero()[0].tolist():
                if next(endings).failed:
                    chosen += islice(self._take(copy, rule.steps_before_a_crash), rollout.plans.queries_for_a_crash)
            if (costs := record.result.new_costs) is not None:
                for copy in (costs & ~record.ended).nonzero()[0].tolist():
                    turn = record.episodes[copy] + record.elapsed[copy]
                    chosen += islice(self._take(copy, np.roll(rule.steps_before_a_cost, -turn).tolist()), 1)
        return chosen

    def _take(self, copy: int, steps_back: Sequence[int]) -> Iterator[tuple[Record, int]]:
        """Yield those of these steps of a copy's episode that are still to be asked about, and mark them as taken."""
        episode, recorded = self._recent[-1][0].episodes[copy], self._rollout.spending.recorded
        for record, is_open in (self._recent[-1 - back] for back in steps_back if back < len(self._recent)):
            if is_open[copy] and record.episodes[copy] == episode and (recorded is None or recorded[copy]):
                is_open[copy] = False
                yield record, copy
