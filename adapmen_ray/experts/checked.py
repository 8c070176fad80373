"""The one place that calls an expert: it batches plain functions, checks every answer and keeps the time."""

import copy
import inspect
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import tree
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.experts.counted import CountedExpert, length_of
from adapmen_ray.spaces.description import brief, check_fit
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError, read_numbers
from adapmen_ray.spaces.observations import Observations

_LEAST_PROBABILITY = 1e-6


class CheckedExpert(CountedExpert):
    """Any expert, in this process."""

    def __init__(self, expert: Any, observations: Observations, head: ActionHead, other_q: Any = None) -> None:
        super().__init__(head)
        self._observations, self._function = observations, expert
        self._act, self._distribution = _method(expert, "act"), _method(expert, "distribution")
        self._q = _method(expert if other_q is None else other_q, "q")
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
        self.has_distribution = self._distribution is not None
        methods = {self._act: expert, self._distribution: expert, self._q: expert if other_q is None else other_q}
        self._told_of_copies = [each for each in (*methods, self._greedy_values) if each and _takes_copies(each)]
        of_stateful = [method for method, owner in methods.items() if method and _method(owner, "start_episode")]
        is_a_stateful_function = self._act is None and _method(expert, "start_episode") is not None
        self.sees_every_step = is_a_stateful_function or any(each not in self._told_of_copies for each in of_stateful)
        self._lock = threading.Lock()  # Under ask=later it also answers in the background.

    def start_episode(self, index: int, env: Any) -> None:
        for hook in self._hooks:
            hook(index, env)

    def actions(self, observations: Any) -> np.ndarray:
        count = length_of(observations)
        self._charge(count)
        answer = self._ask("act", self._act or self._act_singly, observations)
        try:
            return self._head.read_actions(self._without_state(answer), count)
        except BadAnswerError as problem:
            raise self._refusal("act", problem) from None

    def actions_and_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._greedy_values:
            actions, shortfalls = self.actions_and_shortfalls(observations)
            return actions, shortfalls[np.arange(len(actions)), self._head.targets(other_actions)]
        actions = self.actions(observations)
        count = len(actions)
        if actions.tobytes() == other_actions.tobytes():
            return actions, np.zeros(count)
        if self.is_stateful:  # Its rows stand for environment copies, so a batch cannot be doubled.
            return actions, self.q(observations, actions) - self.q(observations, other_actions)
        values = self.q(_twice(observations), np.concatenate((actions, other_actions)))
        return actions, values[:count] - values[count:]

    def actions_and_shortfalls(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        if self._greedy_values:
            self._charge(length_of(observations))
            values = _finite(self._ask("q", self._greedy_values, observations))
            actions = self._head.decode(values)
        else:
            actions, values = self.actions(observations), self._value_of_each_action(observations)
        return actions, values[np.arange(len(actions)), self._head.targets(actions), None] - values

    def _value_of_each_action(self, observations: Any) -> np.ndarray:
        if not self.has_q:
            return np.log(np.maximum(self.distribution(observations), _LEAST_PROBABILITY))
        count, every_action = length_of(observations), self._head.decode(np.eye(self._head.size))
        return np.stack([self.q(observations, np.full(count, action)) for action in every_action], 1)

    def q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        if self._q is None:
            raise AdapMenError("The gate asked for a Q, and the expert has none. Give one with expert_q=.")
        answer = self._ask("q", self._q, observations, self._head.unpack(actions.copy()))
        try:
            return _finite(read_numbers(answer, (len(actions),)))
        except BadAnswerError as problem:
            raise self._refusal("q", problem) from None

    def distribution(self, observations: Any) -> Any:
        if self._distribution is None:
            return None
        answer = self._ask("distribution", self._distribution, observations)
        try:
            return self._head.read_distribution(answer, length_of(observations))
        except BadAnswerError as problem:
            raise self._refusal("distribution", problem) from None

    def _act_singly(self, observations: Any) -> Any:
        answers = (self._without_state(self._function(one)) for one in self._observations.unstack(observations))
        return self._head.join_answers([self._head.copy_answer(answer) for answer in answers])

    def _without_state(self, answer: Any) -> Any:
        """A `predict` in the style of Stable-Baselines3 gives the action and then a state, or some notes."""
        if type(answer) is not tuple or len(answer) != 2:
            return answer
        has_notes = isinstance(answer[1], dict) and not isinstance(self._head.space, spaces.Tuple | spaces.Dict)
        return answer[0] if answer[1] is None or has_notes else answer

    def _ask(self, name: str, method: Any, observations: Any, *more: Any) -> Any:
        started = perf_counter()
        try:
            # An expert that edits its input in place must not change the labels.
            own = observations.copy() if isinstance(observations, np.ndarray) else copy.deepcopy(observations)
            with self._lock:
                if method not in self._told_of_copies:
                    return method(own, *more)
                return method(
                    own, *more, copies=np.arange(length_of(own)) if self._copies is None else self._copies.copy()
                )
        except AdapMenError:
            raise
        except BadAnswerError as problem:
            raise self._refusal(name, problem) from None
        except Exception as error:
            raise AdapMenError(
                f"The expert's {name} failed. Check that it takes observations of {brief(self._observations.space)}. "
                f"{account_of(error)}"
            ) from error
        finally:
            self.seconds += perf_counter() - started

    def _refusal(self, name: str, problem: BadAnswerError) -> AdapMenError:
        return AdapMenError(
            f"The expert's {name} {problem}. Correct the expert, or check that it was made for this environment, "
            f"whose actions are {brief(self._head.space)}."
        )


def _method(expert: Any, name: str) -> Callable[..., Any] | None:
    method = getattr(expert, name, None)
    return method if callable(method) else None


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise AdapMenError("The expert's q gave NaN or infinity. Correct it, or set method=adapmen-pi to do without.")
    return values.astype(np.float64, copy=False)


def _takes_copies(method: Callable[..., Any]) -> bool:
    try:
        return "copies" in inspect.signature(method).parameters
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return False


def _twice(batch: Any) -> Any:
    return np.concatenate((batch, batch)) if isinstance(batch, np.ndarray) else tree.map_structure(_twice, batch)
