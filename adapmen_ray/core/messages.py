"""These values travel between the parts of a run, and these functions work on their rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.spaces.text import codes_of
from adapmen_ray.students.graph import Graph, Weights
from adapmen_ray.transfers import Array, is_tensor, namespace_of

Rows = dict[str, np.ndarray]
Sums = dict[str, float]  # What one gate, task or expert measures. The loop adds them up by name.
# A column of the labels. For each discrete action, how far it falls short of the expert's, in Q or in log probability.
SHORTFALLS = "shortfalls"
TIMED_PARTS = ("environment", "student", "expert", "gate")  # The keys of a batch's seconds.
ALL_TIMED_PARTS = (*TIMED_PARTS, "transport", "waiting")  # The worker adds these two.
DERIVED_LABELS, CUT_EPISODES = "derived_labels", "cut_episodes"  # In the metrics and the summary.
UNEXPLAINED = "unexplained_endings"  # Likewise. Nothing says whether such an episode crashed or reached its goal.
RETRACTIONS = "retractions"  # In the sums of a batch whose actor has found its derived labels to be wrong.
IDLE_STEPS = "idle_steps"  # Likewise. They were not taken, and only let the learner go on through its `steps`.
UNCOUNTED_STEPS = "uncounted_steps"  # Likewise. They were taken, and `idle_share` leaves them out of `steps`.
TRAINING_COST = "training_cost"  # Likewise. It is the sum of `cost` in the `info` of every training step.


class Step(NamedTuple):
    """A step shows all of an actor's environment copies and the student's proposal, with a row for each copy."""

    observations: Any  # As the expert takes them.
    inputs: Inputs  # As the student takes them.
    outputs: np.ndarray  # The student's raw outputs.
    student_actions: np.ndarray
    elapsed: np.ndarray  # The steps so far in each episode.
    p: float
    storable: np.ndarray | None = None  # Where an answer could become a label. None is everywhere.
    rate: float = 1  # The share of steps that a budget of queries can pay for.
    masks: np.ndarray | None = None
    features: np.ndarray | None = None  # The student's last hidden layer, where novelty is measured.
    chosen: np.ndarray | None = None  # The rows that the ask rule chose. With None, the gate may ask about any.
    infos: np.ndarray | None = None  # The `info` that came with each observation, if the expert takes it.
    near_a_cost: np.ndarray | None = None  # The rows in a state like one that has lately led to a cost, if any.


class Decision(NamedTuple):
    """A decision is what a gate returns, with a row for each environment copy."""

    expert_actions: np.ndarray
    gaps: np.ndarray  # The gate's scores, in the unit of p.
    takeovers: np.ndarray
    asked: np.ndarray | None = None  # The rows whose `expert_actions` are answers. None is those that it asked about.


@dataclass(frozen=True)
class PolicySnapshot:
    """A snapshot is what the learner broadcasts. Weights and p only ever travel together, under one version."""

    version: int
    p: float
    graph: Graph
    weights: Weights
    extras: Rows = field(default_factory=dict)  # What the gate and the ask rule need beside the student.
    label_probability: float = 1  # The chance that a row which could be a label is stored.


@dataclass(frozen=True)
class Episode:
    """This records a finished episode. `success` and `cost` are None where the task does not report them."""

    total_reward: float
    length: int
    success: bool | None = None
    cost: float | None = None
    failed: bool = False  # It was terminated, and is not known to have reached a goal.
    flags: dict[str, bool] = field(default_factory=dict)  # CUT_EPISODES, UNEXPLAINED and the task's own.
    action_seconds: float | None = None  # In evaluation, the policy's mean time for an action.
    idle_queries: int = 0  # In evaluation, those about other copies, of an expert that must see them all.
    success_once: bool | None = None  # It reported a success on some step. `success` is that of the last.
    info_sums: dict[str, float | None] | None = None  # The sum of each number in `info`, where it is kept.
    info_values: dict[str, str | float | None] | None = None  # Likewise, the last value of each key.
    trace: str | None = None  # Of an expert's held-out episode, so that it can be checked before it is reused.


@dataclass(frozen=True)
class SampleBatch:
    """A sample batch is the result of one request to one actor. Steps that are not labels appear only as counts."""

    version: int
    steps: int
    queries: int
    takeovers: int
    gap_counts: np.ndarray
    labels: Rows
    episodes: list[Episode]
    seconds: Sums
    sums: Sums = field(default_factory=dict)
    every_step: Rows = field(default_factory=dict)  # For a trainer that asks. `action` is the one executed.
    history: Rows = field(default_factory=dict)  # For a student with memory, what it saw on every step.
    derived: Rows = field(default_factory=dict)  # Labels that follow from plans, about states that never happened.
    journal: str | None = None  # The name of the journal file that holds the same answers.


def add_up(parts: Iterable[Mapping[str, float]]) -> Sums:
    totals: Sums = {}
    for part in parts:
        for name, value in part.items():
            totals[name] = totals.get(name, 0) + value
    return totals


def join_rows(parts: Iterable[Rows]) -> Rows:
    """Join tables with the same columns. One with no columns is left out."""
    first, *rest = tables = [part for part in parts if part] or [{}]
    return {name: np.concatenate([part[name] for part in tables]) for name in first} if rest else first


def history_of(batches: Sequence[SampleBatch]) -> Rows:
    return join_rows(batch.history for batch in batches)


def derived_of(batches: Sequence[SampleBatch]) -> Rows:
    return join_rows(batch.derived for batch in batches)


def select_rows(rows: Rows, which: Any) -> Rows:
    return {name: values[which] for name, values in rows.items()}


def map_arrays(function: Callable[..., Any], batch: Any, *others: Any) -> Any:
    """Apply a function to each array or tensor in nested dicts and tuples. Anything else is kept as it is."""
    if isinstance(batch, np.ndarray) or is_tensor(batch):
        return function(batch, *others)
    if isinstance(batch, dict):
        return {key: map_arrays(function, part, *(each[key] for each in others)) for key, part in batch.items()}
    if isinstance(batch, tuple):
        parts = (map_arrays(function, *each) for each in zip(batch, *others, strict=True))
        return batch._make(parts) if hasattr(batch, "_make") else tuple(parts)
    return batch


def rows_of(batch: Any, which: Any) -> Any:
    return map_arrays(lambda values: values[which], batch)


def first_rows(batch: Any, count: int) -> Any:
    """Return a copy of a batch's first rows, which does not keep the whole batch in memory."""
    return map_arrays(lambda values: namespace_of(values).asarray(values[:count], copy=True), batch)


def join_batches(batches: Sequence[Any]) -> Any:
    if isinstance(batches[0], np.ndarray):
        return np.concatenate(batches)
    return map_arrays(lambda *parts: np.concatenate(parts), *batches)


def _arrays_in(batch: Any) -> list[np.ndarray]:
    arrays: list[np.ndarray] = []
    map_arrays(arrays.append, batch)
    return arrays


def length_of(batch: Any) -> int:
    return len(batch if isinstance(batch, np.ndarray) else _arrays_in(batch)[0])


def values_of_rows(batch: Any) -> list[bytes]:
    """Return a key for each row, which is the same for equal numbers of any type."""
    columns = [codes_of(each) if each.dtype.kind in "OU" else each for each in _arrays_in(batch)]
    return [b"".join(part.astype(np.float64).tobytes() for part in row) for row in zip(*columns, strict=True)]


@lru_cache(256)
def flags(count: int, value: bool) -> np.ndarray:
    """Return a shared, read-only array of equal flags. It can be told by identity, which is quicker than a test."""
    array = np.full(count, value)
    array.flags.writeable = False
    return array


def where_rows(rows: Array, chosen: Array, otherwise: Array) -> Array:
    """Take the rows that are true from `chosen`, and the rest from `otherwise`."""
    rows = rows if chosen.ndim == 1 else rows.reshape(-1, *[1] * (chosen.ndim - 1))
    return namespace_of(chosen).where(rows, chosen, otherwise)


def executed_actions(rows: Rows) -> np.ndarray:
    return where_rows(rows["takeover"], rows["action"], rows["student_action"])


def stamped(rows: Rows, **stamps: int) -> Rows:
    """Add a column for each stamp, such as the actor's number, with the same value in every row."""
    return rows | {name: np.full(len(rows["step"]), value) for name, value in stamps.items()}


def prefixed(name: str, rows: Rows) -> Rows:
    return {f"{name}/{key}": value for key, value in rows.items()}


def section(rows: Rows, name: str) -> Rows:
    """Return the entries that `prefixed` put under this name, without the prefix."""
    return {key.removeprefix(f"{name}/"): value for key, value in rows.items() if key.startswith(f"{name}/")}
