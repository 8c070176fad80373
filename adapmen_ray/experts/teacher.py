"""The one place that calls an expert: it batches plain functions, checks every answer and keeps the time."""

import copy
from time import perf_counter
from typing import Any

import numpy as np
import tree

from adapmen_ray.core.spaces import Actions, DiscreteActions, Observations, brief, check_fit
from adapmen_ray.errors import AdapMenError, account_of


class Teacher:
    def __init__(self, expert: Any, observations: Observations, actions: Actions, other_q: Any = None) -> None:
        self._observations, self._actions = observations, actions
        self._function = expert
        self._q: Any
        self._act, self._q, self._distribution = (
            method if callable(method := getattr(expert, name, None)) else None for name in ("act", "q", "distribution")
        )
        self._hooks = [hook for each in (expert, other_q) if callable(hook := getattr(each, "start_episode", None))]
        # A model that is greedy in its own Q gives the action and both values in one pass.
        self._greedy_values = getattr(expert, "greedy_values", None) if other_q is None else None
        if other_q is not None:
            self._q = getattr(other_q, "q", None)
            if self._q is None:
                raise AdapMenError("expert_q has no Q. Give a file from `adapmen expert fit-q`, or an expert with a Q.")
            check_fit("Q", other_q, observations.space, actions.space)
        if self._act is None and not callable(expert):
            raise AdapMenError(
                "The expert has a Q but no policy. Give it as expert_q, beside an expert."
                if self._q
                else f"The expert is a {type(expert).__name__}. Give a function from one observation to one action, "
                "or an object with act(observations)."
            )
        check_fit("expert", expert, observations.space, actions.space)
        self.has_q, self.is_stateful = self._q is not None, bool(self._hooks)
        self._choices: frozenset[int] = frozenset()
        if isinstance(actions, DiscreteActions):
            self._choices = frozenset(range(actions.start, actions.start + actions.size))
        self.queries, self.seconds = 0, 0.0

    def start_episode(self, index: int, env: Any) -> None:
        for hook in self._hooks:
            hook(index, env)

    def act(self, observations: Any) -> np.ndarray:
        count = _length(observations)
        actions = self._ask("act", self._act or self._act_singly, observations)
        self.queries += count
        actions = self._shaped("act", actions, (count, *self._actions.shape))
        if isinstance(self._actions, DiscreteActions):
            if self._choices.issuperset(actions.tolist()):
                return actions.astype(np.int64, copy=False)
        elif np.isfinite(actions).all():
            return self._actions.clip(actions)
        shown = np.array2string(actions, threshold=8).replace("nan", "NaN")
        raise AdapMenError(
            f"The expert gave the action {shown}, which is not in {self._actions.space}. "
            "Correct the expert, or check that it was made for this environment."
        )

    def act_where(self, observations: Any, wanted: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        if not wanted.any():
            return otherwise
        if self.is_stateful:  # Its rows stand for environment copies, so none can be left out.
            return self.act(observations)
        actions = otherwise.copy()
        actions[wanted] = self.act(tree.map_structure(lambda part: part[wanted], observations))
        return actions

    def act_with_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._greedy_values:
            return self._act_greedily(observations, other_actions)
        actions = self.act(observations)
        count = len(actions)
        if self._choices and actions.tobytes() == other_actions.tobytes():
            return actions, np.zeros(count)
        if self.is_stateful:  # Its rows stand for environment copies, so a batch cannot be doubled.
            return actions, self.q(observations, actions) - self.q(observations, other_actions)
        values = self.q(_twice(observations), np.concatenate((actions, other_actions)))
        return actions, values[:count] - values[count:]

    def _act_greedily(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = _finite(self._ask("q", self._greedy_values, observations))
        self.queries += len(table)
        gaps = table.max(1) - table[np.arange(len(table)), self._actions.targets(other_actions)]
        return self._actions.decode(table), gaps

    def q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        return _finite(self._shaped("q", self._ask("q", self._q, observations, actions.copy()), (len(actions),)))

    def distribution(self, observations: Any) -> Any:
        if self._distribution is None:
            return None
        answer, count = self._ask("distribution", self._distribution, observations), _length(observations)
        if self._choices:
            answer = self._shaped("distribution", answer, (count, self._actions.size))
            valid = (answer >= 0).all() and np.abs(answer.sum(1) - 1).max() < 1e-3
        else:
            answer = self._shaped("distribution", answer, (2, count, *self._actions.shape))
            valid = np.isfinite(answer).all() and (answer[1] > 0).all()
        if not valid:
            wanted = "probabilities that add up to 1" if self._choices else "finite means and positive deviations"
            raise AdapMenError(f"The expert's distribution is not valid. Return {wanted}.")
        return answer

    def _act_singly(self, observations: Any) -> list[Any]:
        return [np.array(self._function(one)) for one in self._observations.unstack(observations)]

    def _ask(self, name: str, method: Any, observations: Any, *more: np.ndarray) -> Any:
        started = perf_counter()
        try:
            # An expert that edits its input in place must not change the labels.
            own = observations.copy() if isinstance(observations, np.ndarray) else copy.deepcopy(observations)
            return method(own, *more)
        except AdapMenError:
            raise
        except Exception as error:
            raise AdapMenError(
                f"The expert's {name} failed. Check that it takes observations of {brief(self._observations.space)}. "
                f"{account_of(error)}"
            ) from error
        finally:
            self.seconds += perf_counter() - started

    def _shaped(self, name: str, answer: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            array = np.array(answer)
        except (TypeError, ValueError, RuntimeError):
            array = np.array(None)
        if array.dtype.kind in "biuf":
            if array.shape == shape:
                return array
            if array.squeeze().shape == tuple(side for side in shape if side != 1):
                return array.reshape(shape)
        given = f"shape {array.shape}" if array.dtype.kind in "biuf" else f"{answer!r:.80}"
        raise AdapMenError(
            f"The expert's {name} gave {given}, but this batch needs numbers of shape {shape} for actions in "
            f"{brief(self._actions.space)}. Correct the expert, or check that it was made for this environment."
        )


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise AdapMenError("The expert's q gave NaN or infinity. Correct it, or set method=adapmen-pi to do without.")
    return values.astype(np.float64, copy=False)


def _length(batch: Any) -> int:
    return len(batch if isinstance(batch, np.ndarray) else tree.flatten(batch)[0])


def _twice(batch: Any) -> Any:
    return np.concatenate((batch, batch)) if isinstance(batch, np.ndarray) else tree.map_structure(_twice, batch)
