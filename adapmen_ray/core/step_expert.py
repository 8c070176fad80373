"""A gate's `self.expert` keeps the answer about the present step, so that no state is paid for twice."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tree

from adapmen_ray import findings
from adapmen_ray.core.expert import Answer, Expert, Query
from adapmen_ray.core.messages import Decision, Step, flags, length_of, rows_of, values_of_rows, where_rows
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.transfers import is_tensor, to_host


class StepExpert:
    """This asks about a row when the gate first wants it, and only about rows that the ask rule allows.

    In a row with no answer, the student's own action stands in for the expert's.
    """

    def __init__(
        self,
        expert: Expert,
        head: ActionHead,
        with_shortfalls: bool = False,
        ask_on_device: Callable[[Query], Answer] | None = None,
    ) -> None:
        """`ask_on_device` answers every row of a step whose proposal is in tensors."""
        self._ask_on_device, self._none, self._all = ask_on_device, flags(0, False), flags(0, True)
        self._expert, self._head, self._with_shortfalls = expert, head, with_shortfalls
        self.has_q, self.sees_every_step = expert.has_q, expert.sees_every_step

    def begin(self, step: Step, planned: Answer | None = None) -> None:
        """Forget the last step's answer. `planned` has the rows that earlier plans answer, which cost no query."""
        self._planned = planned
        self._step = step
        if (count := len(step.elapsed)) != len(self._none):
            self._none, self._all = flags(count, False), flags(count, True)
        self.asked = self._unaffordable = self._none
        self._asked_otherwise = self._none  # The gate asked about these rows in a form of its own.
        self._wanted_real_rows = False
        self._answer = Answer(step.student_actions, self._none)
        self._rivals: np.ndarray | None = None

    def ask(self, wanted: np.ndarray | None = None, with_gaps: bool = False, with_distribution: bool = False) -> Answer:
        """Return the step's answer, after asking about the `wanted` rows that are still open. None wants all.

        The gaps are those of the student's actions.
        """
        rivals = self._step.student_actions if with_gaps else None
        if self._ask_on_device and is_tensor(self._step.outputs):
            self._answer, self.asked = self._ask_on_device(self._query(self._step.observations, rivals)), self._all
            return self._answer
        return self._ask(wanted, rivals, with_distribution)

    def _ask(self, wanted: np.ndarray | None, rivals: np.ndarray | None, with_distribution: bool = False) -> Answer:
        if self._planned is not None:
            self._take_from_plans(self._planned, rivals, with_distribution)
        is_free = wanted is None and self._step.chosen is None and self._expert.allowance is None
        rows = self._all if is_free and self.asked is self._none else self._allowed(wanted, self.asked)
        if count := len(rows) if rows is self._all else np.count_nonzero(rows):
            query = self._query(self._step.observations, rivals, with_distribution)
            answer = self._paid(query if count == len(rows) else _only(query, rows))
            is_whole = answer.given is self._all or np.count_nonzero(answer.given) == len(rows)
            self._answer = answer if is_whole else self._answer.with_rows(rows, answer)
            self.asked = rows if self.asked is self._none else self.asked | rows
        if rivals is not None and self._answer.gaps is None:
            return self._answer._replace(gaps=np.zeros(len(rows)))
        return self._answer

    def _paid(self, query: Query) -> Answer:
        """Ask the expert itself. Of observations on a device, only the query's rows come to the host."""
        return self._expert.ask(query if type(query.observations) is np.ndarray else to_host(query))

    def _take_from_plans(self, planned: Answer, rivals: np.ndarray | None, with_distribution: bool) -> None:
        rows, self._planned = planned.given, None
        answer = rows_of(planned, rows)
        if rivals is not None or self._with_shortfalls or (with_distribution and self._expert.has_shortfalls):
            query = self._query(self._step.observations, rivals, with_distribution)
            answer = self._paid(_only(query._replace(known_actions=planned.actions), rows))
        self._answer, self.asked = self._answer.with_rows(rows, answer), self.asked | rows

    @property
    def plans(self) -> np.ndarray | None:
        """Return the plans that this step's queries gave."""
        return self._answer.plans

    def _allowed(self, wanted: np.ndarray | None, done: np.ndarray) -> np.ndarray:
        rows = self._all if done is self._none else ~done
        if wanted is not None and not (self.sees_every_step and wanted.any()):
            rows = rows & wanted
        if self._step.chosen is not None:
            rows = self._step.chosen if rows is self._all else rows & self._step.chosen
        if (affordable := self._expert.affordable(rows)) is not rows:
            self._unaffordable = self._unaffordable | (rows & ~affordable)
        return affordable

    def _query(self, observations: Any, rivals: np.ndarray | None, with_distribution: bool = False) -> Query:
        may_repeat = self._expert.allowance is None
        masks, with_shortfalls = self._step.masks, self._with_shortfalls
        return Query(observations, None, masks, rivals, None, with_distribution, with_shortfalls, may_repeat)

    def conclude(self, decision: Decision) -> tuple[Answer, np.ndarray, np.ndarray]:
        """Return the step's labels as an answer, with the decision's scores and takeovers.

        Wherever the gate lacked an answer, the student acts and the score is 0.
        """
        step, was_read, actions = self._step, self._answer.given, decision.expert_actions
        is_complete = not self._with_shortfalls or (was_read is self._all and self._answer.shortfalls is not None)
        if actions is self._answer.actions and decision.asked is None and is_complete:
            # Nearly every step of a built-in gate is one of these two, and a cheap simulator would feel the rest.
            if was_read is self._all:
                return self._answer, decision.gaps, decision.takeovers
            if step.chosen is not None and not np.count_nonzero(step.chosen):
                return self._answer, np.zeros(len(actions)), self._none
        # Answers about observations of the gate's own are labels only if it had no use for the real ones.
        otherwise = self._none if self._wanted_real_rows else self._asked_otherwise
        if step.chosen is None:
            answer, takeovers = self._answer, decision.takeovers
            failed = self.asked & ~answer.given
            given = (answer.given | otherwise if decision.asked is None else decision.asked) | takeovers
            given = given & ~(failed | self._unaffordable)
        else:  # What the rule chose is asked about even if the gate had no use for it.
            answer, takeovers = self._ask(~otherwise, None), decision.takeovers & (was_read | otherwise)
            given = answer.given | (
                otherwise & (takeovers | ~self._is_the_students(actions)) if otherwise.any() else False
            )
            failed = ~given
        if actions is not answer.actions:  # The gate may have changed an answer, or left the student's action there.
            is_left_out = ~was_read | self._is_the_students(actions)
            actions = where_rows(answer.given & is_left_out, answer.actions, actions)
        labels = Answer(actions, given, shortfalls=self._shortfalls_of(answer, actions))
        if step.masks is not None and actions is not answer.actions:
            labels = self._expert.screened(labels, step.masks)
        scores = np.where(failed, 0, decision.gaps) if np.count_nonzero(failed) else decision.gaps
        return labels, scores, takeovers & labels.given

    def _is_the_students(self, actions: np.ndarray) -> np.ndarray:
        return (actions == self._step.student_actions).reshape(len(actions), -1).all(1)

    def _shortfalls_of(self, answer: Answer, actions: np.ndarray) -> np.ndarray | None:
        """Give a hard label to each row about which the answer says nothing."""
        if not self._with_shortfalls:
            return None
        hard = certain(self._head.targets(actions), self._head.size)
        if answer.shortfalls is None:
            return hard
        return where_rows(answer.given, answer.shortfalls.astype(np.float32), hard)

    # The gates of users call these three, and may pass any observations.

    def act(self, observations: Any) -> np.ndarray:
        """Return the expert's action for each row."""
        return self._about(observations, None, None).actions

    def act_where(self, observations: Any, wanted: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return the expert's actions in the `wanted` rows, and `otherwise` in those with no answer."""
        answer = self._about(observations, wanted, None)
        return where_rows(answer.given & (wanted | self.sees_every_step), answer.actions, otherwise)

    def act_with_gaps(self, observations: Any, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expert's actions, and Q(s, those) - Q(s, `actions`)."""
        answer = self._about(observations, None, actions)
        return answer.actions, np.zeros(len(actions)) if answer.gaps is None else answer.gaps * answer.given

    def _about(self, observations: Any, wanted: np.ndarray | None, rivals: np.ndarray | None) -> Answer:
        """Return an answer with a row for each of these observations, from the step's answer where possible."""
        if not (is_whole := observations is self._step.observations):
            observations = _as_arrays(observations)
        wanted, rivals = (None if each is None else np.asarray(each) for each in (wanted, rivals))
        if (rows := self._rows_showing(observations)) is None:
            return self._ask_otherwise(observations, wanted, rivals)
        self._wanted_real_rows = True
        if is_whole and rivals is not None and not self.asked.any():
            self._rivals = rivals.copy()
        has_gaps = is_whole and rivals is not None and self._rivals is not None and (rivals == self._rivals).all()
        in_step = self._none.copy()
        in_step[rows if wanted is None else rows[wanted]] = True
        answer: Answer = rows_of(self._ask(in_step, rivals if has_gaps else None), rows)
        if rivals is None or has_gaps or not answer.given.any():
            return answer
        only_gaps = Query(observations, rows, rivals=rivals, known_actions=answer.actions)
        return answer.with_rows(answer.given, self._expert.ask(rows_of(only_gaps, answer.given)))

    def _rows_showing(self, observations: Any) -> np.ndarray | None:
        """Return the step's row for each of these observations, or None if any of them is not in the step."""
        step, every_row = self._step, np.arange(len(self._none))
        if observations is step.observations:
            return every_row
        ours, theirs = values_of_rows(step.observations), values_of_rows(observations)
        if ours == theirs:
            return every_row
        if not set(ours) >= set(theirs):
            return None
        if self._expert.follows_episodes and len(set(ours)) < len(ours):  # Its answer depends on the copy.
            _warn_of_equal_observations()
            if ours[: len(theirs)] == theirs:
                return every_row[: len(theirs)]
        chosen_first = every_row if step.chosen is None else (~step.chosen).argsort(kind="stable")
        row_of = {ours[row]: row for row in chosen_first[::-1]}
        return np.array([row_of[each] for each in theirs], int)

    def _ask_otherwise(self, observations: Any, wanted: np.ndarray | None, rivals: np.ndarray | None) -> Answer:
        """Ask about observations that the gate has made. A batch of the step's length stands for the step's rows."""
        count, query = length_of(observations), self._query(observations, rivals)
        infos = None if self._step.infos is None or count == len(self._none) else np.full(count, {})
        query = query._replace(masks=None, is_present=False, infos=infos)
        if count == len(self._none):
            rows = self._allowed(wanted, self._none)
        else:
            rows = np.ones(count, bool) if wanted is None else wanted
        answer = Answer(np.resize(self._step.student_actions, (count, *self._head.shape)), np.zeros(count, bool))
        if rows.any():
            answer = answer.with_rows(rows, self._expert.ask(_only(query, rows)))
        if count == len(self._none):
            self._asked_otherwise = self._asked_otherwise | answer.given
        return answer


def _as_arrays(batch: Any) -> Any:
    """Turn the tensors and lists in a batch of observations into arrays."""
    return tree.traverse(lambda part: None if isinstance(part, dict | tuple) else np.asarray(part), batch)


def _warn_of_equal_observations() -> None:
    findings.warn(
        "ambiguous-rows",
        "The gate passed some rows of a step to an expert that reads the simulator, and several copies look the same, "
        "so an answer may be another copy's. Call self.expert.act_where with the whole batch instead.",
    )


def certain(choices: np.ndarray, size: int) -> np.ndarray:
    """Return the shortfalls of an expert that says nothing about the other choices."""
    return np.where(np.arange(size) == choices[:, None], 0, np.inf).astype(np.float32)


def _only(query: Query, rows: np.ndarray) -> Query:
    return rows_of(query._replace(copies=np.arange(len(rows))), rows)
