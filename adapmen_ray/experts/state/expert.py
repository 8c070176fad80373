"""Give each environment copy its own state of an expert, and reset that state before it can give a stale answer."""

import logging
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.core.expert import Answer, Expert, Query
from adapmen_ray.core.messages import length_of, rows_of
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.state.behaviour import QueueTest, ResetTest, first_row, refusal
from adapmen_ray.experts.state.duplicates import CannotDuplicateError, duplicate
from adapmen_ray.experts.state.hooks import EXECUTED, RESET, Hooks, restartability_of
from adapmen_ray.experts.state.instance import NO_COPY, Instance
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.observations import Observations

logger = logging.getLogger(__name__)
MANY_COPIES = 64  # Each duplicate of a batched expert is called on one row, which is then worth a warning.
# What has happened to a copy since the expert last answered about it. A later one leaves its state less of use.
_JUST_RESET, _FOLLOWED, _OVERRULED, _UNSEEN, _RESTARTED = range(5)
_FATE_OF_A_SHARED_STATE = {
    True: "It is reset whenever it passes to another copy, and so loses what it remembers.",
    False: "It has no reset, so their states are mixed.",
}
_DECLARE = (
    "If it queues actions, give it `restartable = True`, and it is reset whenever another action has run. If its state "
    "must be kept, give it `restartable = False`."
)


class ExpertWithState(Expert):
    """This runs an expert that has `reset` or `executed`. A reset waits until the expert next hears of that copy."""

    def __init__(
        self,
        expert: Any,
        hooks: Hooks,
        observations: Observations,
        head: ActionHead,
        other_q: Any = None,
        make_anew: Callable[[], Any] | None = None,
    ) -> None:
        super().__init__(head)
        self._hooks, self._observations, self._other_q, self._make_anew = hooks, observations, other_q, make_anew
        self._first = first = self._instance_of(expert)
        self._instances = [first]  # There is one for each copy, unless the first serves them all.
        self._spare: Instance | None = None  # It answers about past or imagined states.
        for name in ("has_q", "has_shortfalls", "is_stateful", "sees_every_step", "is_batched", "takes_info"):
            setattr(self, name, getattr(first.checked, name))
        self.keeps_state, self.follows_actions = True, EXECUTED in hooks
        is_told_of_copies = self.is_batched and hooks.takes_copies(RESET if RESET in hooks else EXECUTED)
        self._manages_copies = first.has_start_episode or is_told_of_copies
        self.sees_every_step |= is_told_of_copies and not first.knows_copies
        self._is_shared = self._cannot_be_copied = False
        self._restartable = restartability_of(expert)
        self._reset_test = ResetTest()
        self._queue_test: QueueTest | None = None
        self._may_queue = self._restartable is None and RESET in hooks and EXECUTED not in hooks
        self._events, self._was_asked = np.zeros(0, int), np.zeros(0, bool)
        self._answers = np.zeros((0, *head.shape))  # NaN where the query failed.
        self._copy_count = 0
        self._lock = threading.Lock()  # Under ask=later it also answers in the background.

    def start_episode(self, index: int, env: Any) -> None:
        with self._lock:
            self._note_copies(index + 1)
            self._was_asked[index] = False
            if self._first.has_start_episode:
                self._events[index] = _JUST_RESET
                self._first.start_episode(index, env)
            else:
                self._events[index] = _RESTARTED
                self._first.checked.start_episode(index, env)  # A separate Q may want it.

    def executed(self, actions: np.ndarray, live: np.ndarray) -> None:
        with self._lock:
            self._note_copies(count := len(actions))
            self._first.keep_only(count)
            if EXECUTED in self._hooks:
                self._pass_on(actions, live)
            else:
                differs = (actions != self._answers[:count]).reshape(count, -1).any(1)
                self._events[:count] = np.where(
                    self._was_asked[:count], np.where(differs, _OVERRULED, _FOLLOWED), _UNSEEN
                )
            self._was_asked[:] = False

    def compute(self, query: Query) -> Answer:
        started = perf_counter()
        with self._lock:
            try:
                return self._compute(query)
            finally:
                self.seconds += perf_counter() - started

    def _compute(self, query: Query) -> Answer:
        if query.is_present:
            copies = np.arange(length_of(query.observations)) if query.copies is None else query.copies
            self._note_copies(int(copies.max()) + 1)
            self._make_duplicates()
            query = query._replace(copies=copies)
        answer_to = self._about_the_present if query.is_present else self._about_other_states
        if self._restartable or not (self._needs_a_restart(query) and self._tests_a_reset(query)):
            return answer_to(query)
        # The test has taken the first row's query, so that it is within the budget wherever the expert runs.
        answer, others = Answer.missing(query, self._head), np.arange(length_of(query.observations)) > 0
        return answer.with_rows(others, answer_to(rows_of(query, others))) if others.any() else answer

    def _needs_a_restart(self, query: Query) -> bool:
        """Say whether the query can be answered only after a reset in mid-episode."""
        if query.known_actions is not None or RESET not in self._hooks:
            return False
        return not query.is_present or self._is_shared or bool((self._events[query.copies] == _UNSEEN).any())

    def _tests_a_reset(self, query: Query) -> bool:
        """Test whether a reset changes an answer, unless that must wait. Say whether a query was spent."""
        if self._restartable is False:
            raise refusal("The expert needs its state.")
        if self._first.has_start_episode:  # It may read the simulator, so both answers must be about the present.
            if not (query.is_present and self.affordable(np.ones(1, bool))[0]):
                return False
            self.charge(row := first_row(query))
            self._reset_test = ResetTest()
            self._reset_test.note(row, self._first.checked.compute(row), self._first.checked.compute, has_past=True)
        if not self._reset_test.is_ready:
            return False
        if self._reset_test.passes(self._about_other_states):
            self._restartable, self._may_queue = True, False
            logger.info(
                "A reset did not change the expert's answer, so it is reset in mid-episode where need be. If its state "
                "matters later in an episode, give it `restartable = False`."
            )
        return True

    def _about_the_present(self, query: Query) -> Answer:
        if self._takes_whole_batches():
            return self._ask(self._first, query)
        copies: Any = query.copies
        return self._row_by_row(query, lambda row, part: self._ask(self._instance_for(copies[row]), part))

    def _ask(self, instance: Instance, query: Query) -> Answer:
        """Ask one instance about some copies, so that no row of its answer is stale."""
        assert query.copies is not None
        if query.known_actions is not None or not self._hooks:
            return instance.checked.compute(query)
        copies, events = query.copies.tolist(), self._events[query.copies]
        stale = events >= (_OVERRULED if self._restartable else _UNSEEN)
        instance.prepare(copies, stale.tolist(), bool(self._restartable) or not instance.has_start_episode, copies)
        has_past = not (stale[0] or self._is_shared or events[0] == _JUST_RESET)
        watches = self._may_queue and has_past and self.allowance is None
        answer = self._watched_for_a_queue(instance, query, events[0]) if watches else instance.checked.compute(query)
        if self._restartable is None:
            self._reset_test.note(query, answer, instance.checked.compute, has_past)
        self._events[query.copies], self._was_asked[query.copies] = _FOLLOWED, True
        self._answers[query.copies] = answer.actions
        if answer.error is not None:
            self._answers[query.copies[~answer.given]] = np.nan
        return answer

    def _watched_for_a_queue(self, instance: Instance, query: Query, event: int) -> Answer:
        """Ask an expert that keeps its state when it is overruled, and warn if that may make its answers stale."""
        before = None
        if self._queue_test is None and not (instance.has_start_episode or self._cannot_be_copied):
            before = self._duplicate_of(instance)
        answer = instance.checked.compute(query)
        if before:
            self._queue_test = QueueTest(before.checked.compute, query, answer)
        elif event == _OVERRULED and self._queue_test is None:
            self._may_queue = False
            self._hooks.warn_once(f"The run cannot test whether the expert's actions go stale. {_DECLARE}")
        elif event == _OVERRULED and self._queue_test and self._queue_test.can_tell_by(answer):
            self.charge(first_row(query))
            self._may_queue = False
            if self._queue_test.finds_a_queue(query):
                self._hooks.warn_once(
                    "The expert gave an action that it had chosen on an earlier step, whatever it was shown. So its "
                    f"labels are stale once the student has acted. {_DECLARE}"
                )
        return answer

    def _duplicate_of(self, instance: Instance, make_anew: Callable[[], Any] | None = None) -> Instance | None:
        try:
            return self._instance_of(duplicate(instance.expert, make_anew))
        except CannotDuplicateError:
            self._cannot_be_copied = True
            return None

    def _about_other_states(self, query: Query) -> Answer:
        """Answer each row from a cleared state, and leave the states of the copies alone if that is possible."""
        if query.known_actions is not None or not self._hooks:
            return self._first.checked.compute(query)
        if EXECUTED in self._hooks:
            self._hooks.warn_once(
                "The expert has executed(), but it is asked about states that are not the present step of an episode, "
                "as under ask=later, in a pool, or by a gate that looks ahead. It answers those without being told "
                "what ran before. If it needs that, set ask=now and expert_actors=0."
            )
        instance = self._instance_for_other_states()

        def ask(part: Query) -> Answer:
            count, names = length_of(part.observations), None if part.copies is None else part.copies.tolist()
            instance.prepare([NO_COPY] * count, [True] * count, not instance.has_start_episode, names)
            answer = instance.checked.compute(part)
            self._reset_test.note(part, answer, instance.checked.compute, has_past=False)
            return answer

        is_whole = self.is_batched or self._manages_copies
        return ask(query) if is_whole else self._row_by_row(query, lambda _, part: ask(part))

    def _row_by_row(self, query: Query, ask: Callable[[int, Query], Answer]) -> Answer:
        if (count := length_of(query.observations)) == 1:
            return ask(0, query)
        # A separate Q belongs to no duplicate, and is asked once about the whole batch.
        wants_other_q = self._other_q is not None and (query.rivals is not None or query.with_shortfalls)
        own = query._replace(rivals=None, with_shortfalls=False) if wants_other_q else query
        answer, rows = Answer.missing(query, self._head), np.arange(count)
        for row in range(count):
            answer = answer.with_rows(rows == row, ask(row, rows_of(own, slice(row, row + 1))))
        if wants_other_q:
            values = self._first.checked.compute(query._replace(known_actions=answer.actions, with_distribution=False))
            answer = answer._replace(gaps=values.gaps, shortfalls=values.shortfalls)
        return answer

    def _pass_on(self, actions: np.ndarray, live: np.ndarray) -> None:
        """Call `executed` on each instance, after any reset that is still due because no query came first."""
        self._make_duplicates()
        count = len(actions)
        copies, restarted = list(range(count)), (self._events[:count] == _RESTARTED).tolist()
        if len(self._instances) > 1 or count == 1:
            for copy, instance in zip(copies, self._instances, strict=False):
                instance.prepare([copy], [restarted[copy]], True, [copy])
        elif self._takes_whole_batches():
            self._first.prepare(copies, restarted, self._is_shared, copies)
        else:  # A shared object has the state of the copy that it last answered about, and hears only of that.
            self._first.executed(actions, live & (self._events[:count] != _RESTARTED))
            return
        self._events[:count] = _FOLLOWED
        for instance in self._instances[:count]:
            instance.executed(actions, live)

    def _takes_whole_batches(self) -> bool:
        return len(self._instances) == 1 and (self.is_batched or self._manages_copies or not self._hooks)

    def _instance_for(self, copy: int) -> Instance:
        return self._instances[copy] if len(self._instances) > 1 else self._first

    def _instance_for_other_states(self) -> Instance:
        if self._spare is None and self._copy_count:
            may_copy = not (self._manages_copies or self._is_shared)
            self._spare = (may_copy and self._duplicate_of(self._first, self._make_anew)) or self._first
        return self._spare or self._first

    def _note_copies(self, count: int) -> None:
        self._copy_count = max(self._copy_count, count)
        if count > len(self._events):
            more = max(count, 2 * len(self._events)) - len(self._events)
            self._events = np.concatenate((self._events, np.full(more, _RESTARTED)))
            self._was_asked = np.concatenate((self._was_asked, np.zeros(more, bool)))
            self._answers = np.concatenate((self._answers, np.zeros((more, *self._head.shape))))

    def _make_duplicates(self) -> None:
        """Make an instance for each copy, unless one object has to serve them all."""
        count = self._copy_count
        if count <= len(self._instances) or self._manages_copies or self._is_shared:
            return
        if len(self._instances) == 1 and self._events[0] == _RESTARTED:
            # A reset that only raises an exception shows itself here, and then nothing needs duplicating.
            self._first.prepare([0], [True], True, [0])
            self._events[0] = _JUST_RESET
        if not self._hooks:
            return
        try:
            while len(self._instances) < count:
                self._instances.append(self._instance_of(duplicate(self._first.expert, self._make_anew)))
        except CannotDuplicateError as reason:
            self._is_shared, self._instances = True, [self._first]
            self._hooks.warn_once(
                f"The expert keeps a state and cannot be copied ({reason}), so the environment copies share it. "
                f"{_FATE_OF_A_SHARED_STATE[RESET in self._hooks]} Name its class, give it __deepcopy__, or set "
                "envs_per_actor=1."
            )
            return
        if self.is_batched and count > MANY_COPIES:
            self._hooks.warn_once(
                f"The expert keeps a state, so each of the {count:,} environment copies has a duplicate of it, which "
                "is called on one row at a time. That is slow. Give act, reset and executed an argument named "
                "copies, and keep a state for each copy."
            )

    def _instance_of(self, expert: Any) -> Instance:
        checked = CheckedExpert(expert, self._observations, self._head, self._other_q)
        return Instance(expert, checked, self._hooks, self._head)
