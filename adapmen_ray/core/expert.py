"""An expert turns a query into an answer. This module counts the queries, wherever the expert runs."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray import findings
from adapmen_ray.core.messages import SHORTFALLS, Rows, Sums, length_of, map_arrays, rows_of, select_rows
from adapmen_ray.core.plan import no_plans
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.masks import nearest_allowed

MASKED_ANSWERS, FAILED_QUERIES = "masked_answers", "failed_queries"  # In the metrics and the summary.
# From a batch of observations to a row of numbers for each: the scores of choices, or actions before any clipping.
TensorPolicy = Callable[[Any], Any]
# From observations and actions to a value for each row. For Discrete actions it gives a value for each choice instead.
TensorQ = Callable[[Any, Any], Any]
_FIRST_CALLS = 5  # If these all fail, the expert is broken or wrongly wired.
_FEWEST_JUDGED_CALLS = 50  # The share of failures is taken over at least this many, so that bad luck stops no run.


def _most_failures(share: float, calls: int) -> float:
    """Return the failures that a share allows, with two standard deviations for chance, since many actors judge."""
    calls = max(calls, _FEWEST_JUDGED_CALLS)
    return share * calls + 2 * (calls * share * (1 - share)) ** 0.5


class Query(NamedTuple):
    """A query names some states, with a row for each, and all that is wanted about them."""

    observations: Any
    copies: np.ndarray | None = None  # The environment copy of each row. None is all of them, in order.
    masks: np.ndarray | None = None
    rivals: np.ndarray | None = None  # Other actions. The answer then has their gaps.
    known_actions: np.ndarray | None = None  # The expert's, if it has given them already and only gaps are wanted.
    with_distribution: bool = False
    with_shortfalls: bool = False
    may_repeat: bool = True  # If the expert dies, another is asked, which costs the queries again.
    is_present: bool = True  # The rows are the states that their copies are in now, and not past or imagined ones.
    infos: np.ndarray | None = None  # The `info` of each row. None is those that the expert saw last.


class Answer(NamedTuple):
    """An answer is all that one query gave, with a row for each state. What was not asked for is None."""

    actions: np.ndarray
    given: np.ndarray  # False where nothing was asked, or the query failed. The other fields then mean nothing.
    gaps: np.ndarray | None = None  # Q(s, expert's action) - Q(s, rival action).
    distribution: Any = None  # In the form that the action head reads. A deterministic expert has none.
    shortfalls: np.ndarray | None = None  # How much worse each discrete action is, in Q or in log probability.
    plans: np.ndarray | None = None  # A CheckedPlan or None in each row, if any row has one.
    error: AdapMenError | None = None  # Why the rows that are not given failed, if the expert itself did.

    @classmethod
    def missing(cls, query: Query, head: ActionHead, error: AdapMenError | None = None) -> "Answer":
        """Return an answer with no valid row. Its actions are neutral: the middle of a range, or the first choice."""
        zeros = np.zeros((length_of(query.observations), head.size), np.float32)
        shortfalls = zeros if query.with_shortfalls else None
        return cls(head.decode(zeros), np.zeros(len(zeros), bool), shortfalls=shortfalls, error=error)

    def with_rows(self, rows: np.ndarray, other: "Answer") -> "Answer":
        """Return this answer with the valid rows of `other` filled in. `other` is about the `rows` that are true."""
        places = rows.nonzero()[0][other.given]

        def filled(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            result = ours.copy()
            result[places] = theirs[other.given]
            return result

        def field(ours: Any, theirs: Any) -> Any:
            if theirs is None:
                return ours
            # Any valid row will do where there is no answer, so that a gate can compute on the whole batch.
            return map_arrays(filled, rows_of(theirs, np.zeros(len(rows), int)) if ours is None else ours, theirs)

        ours = self if self.plans is not None or other.plans is None else self._replace(plans=no_plans(len(rows)))
        return Answer(*map(field, ours[:-1], other[:-1]))._replace(error=self.error or other.error)

    def label(self, rows: Rows) -> Rows:
        """Return those of the past steps that got an answer, with the expert's columns added."""
        soft = {} if self.shortfalls is None else {SHORTFALLS: self.shortfalls.astype(np.float32)}
        return select_rows(rows | {"action": self.actions} | soft, self.given)


class Expert:
    """The loop asks every expert through `ask`. A subclass computes the answers, in this process or elsewhere."""

    has_q = False
    has_shortfalls = False  # It can say how much worse each other action is, for soft labels.
    is_stateful = False  # It is handed each environment copy at the start of an episode.
    sees_every_step = False  # Its rows stand for the copies, so it takes whole batches only.
    keeps_state = False  # It has `reset` or `executed`, and must be told of episodes and steps.
    follows_actions = False  # It has `executed`, so it can answer only about the present.
    takes_info = False  # It has an argument named `info`.
    is_batched = True  # It works on the rows of a query together, and not one after another.
    may_run_on_device = False  # It is a network, for which `on_device` may give a function.
    members = 1  # How many queries it can work on at once.

    def __init__(self, head: ActionHead) -> None:
        self._head = head
        self.queries, self.seconds = 0, 0.0  # The seconds are the caller's wait.
        self.allowance: int | None = None  # The most that `queries` may reach.
        self.before_query: Callable[[int], None] | None = None  # It is told how many are about to be made.
        self.tolerated_failures: float | None = None  # The share of calls that may fail. With None, none may.
        self._sums: Counter[str] = Counter()
        self._calls, self._failed_calls = 0, 0.0  # A call that fails on some of its rows counts in part.
        self._fatal: AdapMenError | None = None  # It waits for the next query, so that no valid row is lost to it.
        self._has_warned_of_masks = False
        self.infos: np.ndarray | None = None  # Those of the present step, if it takes them.

    def start_episode(self, index: int, env: Any) -> None:
        """Hand a stateful expert the environment copy whose episode starts."""

    def see(self, infos: Iterable[Mapping[str, Any]]) -> None:
        """Take the `info` that came with each copy's observation. It is copied, since an environment may reuse it."""
        if self.takes_info:
            self.infos = np.array([map_arrays(np.copy, dict(info)) for info in infos], object)

    def on_device(self, device: Any) -> TensorPolicy | None:
        """Return the expert as a function of tensors on that torch device, or None. It needs a first answer."""
        return None

    def q_on_device(self, device: Any) -> TensorQ | None:
        """Return its Q as a function of tensors on that torch device, or None."""
        return None

    def executed(self, actions: np.ndarray, live: np.ndarray) -> None:
        """Tell the expert which action each copy has just run. `live` is false for a copy that only reset."""

    @property
    def follows_episodes(self) -> bool:
        return self.is_stateful or self.keeps_state

    def ask(self, query: Query) -> Answer:
        """Count one query for each row, and return the answer. A failure or a masked action counts as no answer."""
        self.charge(query)
        if self.infos is not None and query.infos is None:
            query = query._replace(infos=self.infos if query.copies is None else self.infos[query.copies])
        answer = self.compute(query)
        if query.known_actions is None:
            self.note_failures(answer)
        return answer if query.masks is None else self.screened(answer, query.masks)

    def screened(self, answer: Answer, masks: np.ndarray) -> Answer:
        """Return the answer with its masked actions counted, made invalid, and replaced by allowed ones."""
        allowed = nearest_allowed(answer.actions, masks, self._head)
        is_masked = answer.given & (allowed != answer.actions).reshape(len(allowed), -1).any(1)
        if is_masked.any() and not self._has_warned_of_masks:
            self._has_warned_of_masks = True
            findings.warn(
                "actions-masked",
                f"The expert chose the action {answer.actions[is_masked][0]}, which the environment's mask forbids. "
                "Such an answer is neither executed nor stored, and where the expert plays alone the first allowed "
                "action runs instead. Make the expert keep to the masks.",
            )
        self._sums[MASKED_ANSWERS] += int(is_masked.sum())
        plans = answer.plans if answer.plans is None else np.where(is_masked, no_plans(1), answer.plans)
        return answer._replace(actions=allowed, given=answer.given & ~is_masked, plans=plans)

    def act(self, observations: Any, masks: np.ndarray | None = None) -> np.ndarray:
        """Return the actions to execute, for an expert that plays alone."""
        return self.ask(Query(observations, masks=masks)).actions

    def affordable(self, wanted: np.ndarray) -> np.ndarray:
        """Return the first of the `wanted` rows, as many as the allowance can still pay for."""
        return wanted if self.allowance is None else wanted & (wanted.cumsum() <= self.allowance - self.queries)

    @property
    def sums(self) -> Sums:
        """Return the counts of failed and masked answers since they were last taken."""
        return dict(+self._sums)

    def take_sums(self) -> Sums:
        """Return the counts of failed and masked answers since the last call, and reset them."""
        sums, self._sums = self.sums, Counter()
        return sums

    def compute(self, query: Query) -> Answer:
        """Return the answer without counting it."""
        raise NotImplementedError

    def note_failures(self, answer: Answer) -> None:
        """Count one call, and end the run at the next query if too many have failed."""
        self._calls += 1
        if answer.error is None or answer.given.all():  # In a pool, the error may be another actor's.
            return
        if self.tolerated_failures is None:
            raise answer.error
        if self.tolerated_failures and not self._failed_calls:
            findings.warn("query-failed", f"A query failed, and the run goes on without its answer. {answer.error}")
        failed = int(np.count_nonzero(~answer.given))
        self._sums[FAILED_QUERIES] += failed
        self._failed_calls += failed / len(answer.given)
        if not self.tolerated_failures or self._failed_calls == self._calls >= _FIRST_CALLS:
            self._fatal = answer.error
        elif self._failed_calls > _most_failures(self.tolerated_failures, self._calls):
            self._fatal = AdapMenError(
                f"{self._failed_calls / self._calls:.0%} of the expert's {self._calls:,} calls failed, which is more "
                f"than expert_failures={self.tolerated_failures:g} allows. Mend the expert, or raise that setting. "
                f"{answer.error}"
            )

    def charge(self, query: Query) -> None:
        """Count the query before the expert is called, so that nothing can pass the budget."""
        if self._fatal:
            fatal, self._fatal = self._fatal, None
            raise fatal
        count = length_of(query.observations) if query.known_actions is None else 0
        if self.allowance is not None and self.queries + count > self.allowance:
            raise AdapMenError("The gate asked for more than query_budget allows. Ask only about the step's own rows.")
        if self.before_query:
            self.before_query(count)
        self.queries += count
