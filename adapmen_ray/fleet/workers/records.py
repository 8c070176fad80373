"""What happened in each step of a batch of environments, and its form as rows."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.gate import Decision, Step
from adapmen_ray.core.messages import SHORTFALLS, Rows, join_rows
from adapmen_ray.envs.batch import Outcome
from adapmen_ray.spaces.layout import Inputs, as_next


class Record(NamedTuple):
    """All that happened in one step of the batch."""

    live: np.ndarray
    episodes: np.ndarray
    columns: Inputs
    step: Step
    decision: Decision
    outcome: Outcome
    shortfalls: np.ndarray | None


def as_rows(records: list[Record]) -> Rows:
    """The columns of the label files, for every step."""
    return {
        "episode": _join([each.episodes for each in records], np.int64),
        "step": _join([each.step.elapsed for each in records], np.int64),
        **join_rows([each.columns for each in records]),
        "student_action": _join([each.step.student_actions for each in records]),
        "action": _join([each.decision.expert_actions for each in records]),
        "gap": _join([each.decision.gaps for each in records], np.float64),
        "takeover": _join([each.decision.takeovers for each in records], bool),
        **as_next(join_rows([each.outcome.next_columns for each in records])),
        "reward": _join([each.outcome.rewards for each in records], np.float64),
        "terminated": _join([each.outcome.terminated for each in records], bool),
        "truncated": _join([each.outcome.truncated for each in records], bool),
        **({} if records[0].shortfalls is None else {SHORTFALLS: _join([each.shortfalls for each in records])}),
    }


def join_masks(masks: list[np.ndarray | None], copies: int) -> np.ndarray:
    """None stands for every copy."""
    if all(mask is None for mask in masks):
        return np.ones(len(masks) * copies, bool)
    everywhere = np.ones(copies, bool)
    return np.concatenate([everywhere if mask is None else mask for mask in masks])


def _join(values: Sequence[Any], dtype: Any = None) -> np.ndarray:
    if isinstance(values[0], tuple):
        return np.fromiter(chain.from_iterable(values), dtype)
    return np.concatenate(values, dtype=dtype)
