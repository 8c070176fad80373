"""This is the one place that calls an expert. It batches plain functions, checks each answer and keeps the time."""

import threading
from collections.abc import Callable, Sequence
from itertools import compress
from time import perf_counter
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

from adapmen_ray.checks.clipping import ClippingWatch
from adapmen_ray.core.expert import Answer, Expert, Query, TensorPolicy, TensorQ
from adapmen_ray.core.messages import flags, join_batches, length_of, rows_of
from adapmen_ray.core.plan import CheckedPlan, Plan, no_plans
from adapmen_ray.envs.simulators import layers_of
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.experts.failures import ExplainedFailure, FailedCallError, is_failure, rows_of_reply
from adapmen_ray.experts.on_device import offers_tensor_policy, tensor_policy_of, tensor_q_of
from adapmen_ray.experts.plans import read_plan
from adapmen_ray.spaces.description import brief, check_fit
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError, read_numbers
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.user_code import takes

_LEAST_PROBABILITY = 1e-6


class CheckedExpert(Expert):
    """This runs any expert in this process."""

    def __init__(self, expert: Any, observations: Observations, head: ActionHead, other_q: Any = None) -> None:
        super().__init__(head)
        self._observations, self._function = observations, expert
        self._act, self._distribution = _method(expert, "act"), _method(expert, "distribution")
        self._valuer = expert if other_q is None else other_q
        self._q = _method(self._valuer, "q")
        self._hooks = [hook for each in (expert, other_q) if (hook := _method(each, "start_episode"))]
        # A model that is greedy in its own Q gives the action and both values in one pass.
        self._greedy_values = _method(expert, "greedy_values") if other_q is None else None
        if other_q is not None:
            if self._q is None:
                raise AdapMenError("expert_q has no Q. Give a file from `adapmen expert fit-q`, or an expert with a Q.")
            check_fit("Q", other_q, observations.space, head.space)
        if self._act is None and not callable(expert):
            raise AdapMenError(
                "The expert has a Q but no policy. Give it as expert_q, beside an expert."
                if self._q
                else f"The expert is a {type(expert).__name__}. Give a function from one observation to one action, "
                "or an object with act(observations)."
            )
        check_fit("expert", expert, observations.space, head.space)
        self.has_q, self.is_stateful = self._q is not None, bool(self._hooks)
        self.is_batched = self._act is not None
        self.has_shortfalls = self.has_q or self._distribution is not None
        methods = {self._act: expert, self._distribution: expert, self._q: self._valuer}
        self._told_of_copies = [each for each in (*methods, self._greedy_values) if takes(each, "copies")]
        self._told_of_info = [each for each in methods if takes(each, "info")]
        if self._act is None and takes(expert, "info"):
            self._told_of_info.append(self._act_singly)
        self.takes_info = bool(self._told_of_info)
        self._time_limits: dict[int, list[TimeLimit[Any, Any]]] = {}  # Of the copies that it holds.
        of_stateful = [method for method, owner in methods.items() if method and _method(owner, "start_episode")]
        is_a_stateful_function = self._act is None and _method(expert, "start_episode") is not None
        self.sees_every_step = is_a_stateful_function or any(each not in self._told_of_copies for each in of_stateful)
        self.may_run_on_device = offers_tensor_policy(expert)
        self._clipping = ClippingWatch(head.space)
        self._lock = threading.Lock()  # Under ask=later it also answers in the background.

    def start_episode(self, index: int, env: Any) -> None:
        for hook in self._hooks:
            hook(index, env)
            self._time_limits[index] = [layer for layer in layers_of(env) if isinstance(layer, TimeLimit)]

    def on_device(self, device: Any) -> TensorPolicy | None:
        return tensor_policy_of(self._function, device)

    def q_on_device(self, device: Any) -> TensorQ | None:
        return tensor_q_of(self._valuer, device)

    def compute(self, query: Query) -> Answer:
        """Call each of the expert's methods at most once about a state and an action."""
        values = None  # For discrete actions, one for each.
        if self._greedy_values and (query.with_shortfalls or query.rivals is not None):
            values = _finite(self._call("q", self._greedy_values, query))
        if query.known_actions is not None:
            return self._with_extras(query, query.known_actions, values)
        if values is not None:
            return self._with_extras(query, self._head.decode(values), values)
        answer = self._actions(query)
        if answer.error is None:
            extended = self._with_extras(query, answer.actions, None)
            return extended if answer.plans is None else extended._replace(plans=answer.plans)
        blank = Answer.missing(query, self._head, answer.error)
        if not answer.given.any():
            return blank
        # The expert is not asked for more about a state on which it has failed, unless it needs whole batches.
        rows = answer.given | self.sees_every_step
        copies = np.arange(len(rows)) if query.copies is None else query.copies
        extras = self._with_extras(rows_of(query._replace(copies=copies), rows), answer.actions[rows], None)
        return blank.with_rows(rows, extras._replace(given=answer.given[rows]))._replace(plans=answer.plans)

    def _with_extras(self, query: Query, actions: np.ndarray, values: np.ndarray | None) -> Answer:
        head, rivals, with_shortfalls = self._head, query.rivals, query.with_shortfalls
        gaps = shortfalls = None
        needs_distribution = query.with_distribution or (with_shortfalls and not self.has_q)
        distribution: Any = self._distribution_in(query) if needs_distribution else None
        if with_shortfalls and values is None:
            values = self._q_table(query) if self.has_q else np.log(np.maximum(distribution, _LEAST_PROBABILITY))
        if values is not None:
            shortfalls = values[np.arange(len(actions)), head.targets(actions), None] - values
        if rivals is not None and shortfalls is not None and self.has_q:
            gaps = shortfalls[np.arange(len(actions)), head.targets(rivals)]
        elif rivals is not None:
            gaps = self._gaps(query, actions, rivals)
        return Answer(actions, flags(len(actions), True), gaps, distribution, shortfalls if with_shortfalls else None)

    def _actions(self, query: Query) -> Answer:
        """Call `act`. An exception, None or NaN fails only the rows that it concerns."""
        try:
            reply = self._without_state(self._call("act", self._act or self._act_singly, query))
        except FailedCallError as error:
            return Answer.missing(query, self._head, error)
        if isinstance(reply, Plan):
            reply = [reply]
        if isinstance(reply, list | tuple) and any(isinstance(row, Plan | CheckedPlan) for row in reply):
            return self._read_plans(query, reply)
        return self._read_actions(query, reply, is_by_row=self._act is None)

    def _read_plans(self, query: Query, reply: Sequence[Any]) -> Answer:
        """Read a reply that has an action, a plan or a failure for each row."""
        count, rows, plans = length_of(query.observations), list(reply), no_plans(len(reply))
        try:
            if len(rows) != count:
                raise BadAnswerError(
                    f"gave {len(rows)} plans for {count} observations, and not a list with one for each"
                )
            for index, row in enumerate(rows):
                if isinstance(row, Plan | CheckedPlan):
                    plans[index] = plan = self._checked(row) if isinstance(row, Plan) else row
                    rows[index] = plan and self._head.each(plan.actions[:1])[0]
        except BadAnswerError as problem:
            raise self._refusal("act", problem) from None
        return self._read_actions(query, rows, is_by_row=True)._replace(plans=plans)

    def _checked(self, plan: Plan) -> CheckedPlan | None:
        return read_plan(plan, self._observations.space, self._head, self._read_and_watch)

    def _read_and_watch(self, reply: Any, count: int) -> np.ndarray:
        actions = self._head.read_actions(reply, count)
        self._clipping.add(reply)
        return actions

    def _read_actions(self, query: Query, reply: Any, is_by_row: bool) -> Answer:
        count, head = length_of(query.observations), self._head
        try:
            return Answer(
                self._read_and_watch(head.join_answers(reply) if is_by_row else reply, count), flags(count, True)
            )
        except BadAnswerError as problem:
            is_nested = isinstance(head.space, spaces.Dict | spaces.Tuple)
            rows = reply if is_by_row else rows_of_reply(reply, count, is_nested)
            given = np.array([not is_failure(row) for row in rows], bool)
            if given.all():
                raise self._refusal("act", problem) from None
            raised = (row for row in rows if isinstance(row, FailedCallError))
            answer = Answer.missing(query, head, next(raised, self._refusal("act", problem)))
        if not given.any():
            return answer
        try:
            actions = head.read_actions(head.join_answers(list(compress(rows, given))), int(given.sum()))
        except BadAnswerError as problem:
            raise self._refusal("act", problem) from None
        return answer.with_rows(given, Answer(actions, np.ones(len(actions), bool)))

    def _gaps(self, query: Query, actions: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        count = len(actions)
        if actions.tobytes() == rivals.tobytes():
            return np.zeros(count)
        if self.is_stateful:  # Its rows stand for environment copies, so a batch cannot be doubled.
            return self._values(query, actions) - self._values(query, rivals)
        twice = Query(join_batches([query.observations] * 2))
        if query.copies is not None or query.infos is not None:
            copies, infos = join_batches([(query.copies, query.infos)] * 2)
            twice = twice._replace(copies=copies, infos=infos)
        values = self._values(twice, np.concatenate((actions, rivals)))
        return values[:count] - values[count:]

    def _q_table(self, query: Query) -> np.ndarray:
        count, every_action = length_of(query.observations), self._head.decode(np.eye(self._head.size))
        return np.stack([self._values(query, np.full(count, action)) for action in every_action], 1)

    def q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        return self._values(Query(observations), actions)

    def _values(self, query: Query, actions: np.ndarray) -> np.ndarray:
        if self._q is None:
            raise AdapMenError("The gate asked for a Q, and the expert has none. Give one with expert_q=.")
        answer = self._call("q", self._q, query, self._head.unpack(actions.copy()))
        try:
            return _finite(read_numbers(answer, (len(actions),)))
        except BadAnswerError as problem:
            raise self._refusal("q", problem) from None

    def _distribution_in(self, query: Query) -> Any:
        if self._distribution is None:
            return None
        answer = self._call("distribution", self._distribution, query)
        try:
            return self._head.read_distribution(answer, length_of(query.observations))
        except BadAnswerError as problem:
            raise self._refusal("distribution", problem) from None

    def _act_singly(self, observations: Any, info: list[Any] | None = None) -> list[Any]:
        """Return the function's reply for each row, or the error that it raised there."""
        replies: list[Any] = []
        for row, one in enumerate(self._observations.unstack(observations)):
            try:
                reply = self._without_state(self._function(one, **{"info": info[row]} if info else {}))
            except AdapMenError as error:
                if not replies:
                    raise
                self._fatal = error  # It waits for the next query, so that the earlier rows keep their answers.
                return replies + [FailedCallError(str(error))] * (length_of(observations) - len(replies))
            except Exception as error:
                replies.append(self._failure("act", error))
            else:
                if isinstance(reply, Plan):
                    replies.append(self._checked(reply))
                else:
                    replies.append(None if reply is None else self._head.copy_answer(reply))
        return replies

    def _without_state(self, answer: Any) -> Any:
        """Take the action alone, where a `predict` in the style of Stable-Baselines3 also gives a state or notes."""
        if type(answer) is not tuple or len(answer) != 2:
            return answer
        has_notes = isinstance(answer[1], dict) and not isinstance(self._head.space, spaces.Tuple | spaces.Dict)
        return answer[0] if answer[1] is None or has_notes else answer

    def _call(self, name: str, method: Any, query: Query, *more: Any) -> Any:
        named: dict[str, Any] = {}
        started, held = perf_counter(), self._time_limits.values()
        clocks = [(limit, limit._elapsed_steps) for limits in held for limit in limits] if held else ()
        try:
            # An expert that edits its input in place must not change the labels.
            own = self._observations.copy(query.observations)
            if method in self._told_of_copies:
                named["copies"] = np.arange(length_of(own)) if query.copies is None else query.copies.copy()
            if method in self._told_of_info:
                named["info"] = [{}] * length_of(own) if query.infos is None else query.infos.tolist()
            with self._lock:
                return method(own, *more, **named)
        except AdapMenError:
            raise
        except BadAnswerError as problem:
            raise self._refusal(name, problem) from None
        except Exception as error:
            raise self._failure(name, error) from error
        finally:
            for limit, elapsed in clocks:  # A planner that tries actions can put back the state, but not this count.
                limit._elapsed_steps = elapsed
            self.seconds += perf_counter() - started

    def _failure(self, name: str, cause: Exception) -> FailedCallError:
        if isinstance(cause, ExplainedFailure):
            return FailedCallError(str(cause))
        error = FailedCallError(
            f"The expert's {name} failed. Check that it takes observations of {brief(self._observations.space)}. "
            f"{account_of(cause)}"
        )
        error.__cause__ = cause
        return error

    def _refusal(self, name: str, problem: BadAnswerError) -> AdapMenError:
        return AdapMenError(
            f"The expert's {name} {problem}. Correct the expert, or check that it was made for this environment, "
            f"whose actions are {brief(self._head.space)}."
        )


def _method(expert: Any, name: str) -> Callable[..., Any] | None:
    method = getattr(expert, name, None)
    return method if callable(method) else None


def _finite(values: np.ndarray) -> np.ndarray:
    if np.count_nonzero(np.isfinite(values)) < values.size:  # That is three times as quick as `all` on a few rows.
        raise AdapMenError("The expert's q gave NaN or infinity. Correct it, or set method=adapmen-pi to do without.")
    return values.astype(np.float64, copy=False)
