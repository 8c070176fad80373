"""Find labels that no student can fit, because near-equal inputs have very different answers.

A sharp but fixed rule, such as bang-bang control, also gives different answers on the two sides of its edge. Two tests
tell it apart: its conflicts grow rarer as the inputs get closer, and a local linear fit explains them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.core.messages import Rows, join_rows, select_rows
from adapmen_ray.spaces.nesting import leaves_of
from adapmen_ray.students.architecture import Architecture

_FEWEST_ROWS, _FIRST_JUDGED, _MOST_ROWS = 150, 500, 2000
_MOST_INPUTS, _LEAST_VARIANCE = 512, 1e-3
_STRETCH = 10  # Steps. Rows of one stretch of an episode say much the same, so they count once.
_FURTHER = 3  # Conflicts are compared with those at this many times the distance.
_FEWEST_STRETCHES, _MANY_EPISODES = 50, 8
_FEWEST_CONFLICTS = 10
_LEAST_KEPT, _LEAST_UNEXPLAINED = 0.55, 0.85  # How much of a conflict each of the two tests must leave.
_NEIGHBOURS = 30


class _Evidence(NamedTuple):
    """This is how near the inputs of a pair must be, and what share of the pairs must conflict."""

    distance: float  # In standard deviations, over all inputs together.
    share: float
    share_in_a_part: float  # Of the episodes, such as their first steps.


# A trained policy's choices can have many fine edges, where it hardly matters which is taken.
_FOR_NUMBERS, _FOR_CHOICES = _Evidence(0.5, 0.1, 0.25), _Evidence(0.12, 0.2, 0.35)
_MOST_LEVELS = 5  # A number that takes no more values than this is a choice.


class Conflict(NamedTuple):
    """A conflict is the share of near-equal inputs whose answers differ widely in one number of the action."""

    column: int
    share: float
    wraps: bool = False  # The answers lie at the two ends of the number's range.


class LabelWatch:
    """This keeps a sample of the expert's answers, and judges it at ever longer intervals."""

    def __init__(self, architecture: Architecture) -> None:
        self._architecture, layout = architecture, architecture.input_layout
        # Distances between images say little, and a student with memory knows more than the present input.
        self._is_open = not (layout.images or architecture.memory)
        self._kept: list[Rows] = []
        self._seen, self._judged, self._due = 0, 0, _FIRST_JUDGED

    def add(self, rows: Rows) -> None:
        """Take answers with the columns of the labels."""
        if not (self._is_open and (count := len(rows.get("action", ())))):
            return
        self._seen += count
        if self._seen > self._due - _MOST_ROWS:
            rows = select_rows(rows, slice(None, None, math.ceil(count / _MOST_ROWS)))
            inputs = np.concatenate(list(self._architecture.inputs_of(rows).values()), 1)
            self._is_open = inputs.shape[1] <= _MOST_INPUTS
            self._kept.append({"inputs": inputs} | {name: rows[name] for name in ("action", "episode", "step")})
        if self._seen >= self._due:
            self.judge()
            self._due = self._seen * (2 if self._seen < _MOST_ROWS else 4)

    def check(self, rows: Rows) -> None:
        """Judge labels that come all at once, as those of a log do."""
        self.add(rows)
        self.judge()

    def judge(self) -> None:
        """Report a conflict among the newest answers, if enough of them have not been judged yet."""
        if not (self._is_open and self._kept and self._seen >= max(_FEWEST_ROWS, 1.25 * self._judged)):
            return
        rows = select_rows(join_rows(self._kept), slice(-_MOST_ROWS, None))
        self._kept, self._judged = [rows], self._seen
        if conflict := find_conflict(**rows, space=self._architecture.action_space):
            self._is_open = False
            findings.warn("labels-conflict", self._message(conflict, rows["action"][0].size), lasting=True)

    def _message(self, conflict: Conflict, width: int) -> str:
        where = f" in number {conflict.column} of the action" if width > 1 else ""
        if conflict.wraps:
            return (
                f"Near-equal inputs get answers from the two ends of the range{where}, as from an angle that wraps. "
                "The student averages them, and then points the opposite way. Let the environment take the angle as "
                "a sine and a cosine, or as a turn from the present heading."
            )
        key = "a key that student.keys leaves out" if self._architecture.keys else "something outside the observation"
        return (
            f"{conflict.share:.0%} of the pairs of near-equal inputs have very different answers{where}, so no student "
            "can fit the labels. The likely causes are an expert that samples its actions (make it deterministic), "
            "two good answers (make it always choose the same one), an angle that wraps (use its sine and cosine), "
            f"or an expert that knows more than the student: {key} (show it to the student), or the past "
            "(set student.memory=gru). If the labels come from a log, check that its rows pair each observation with "
            "its own action."
        )


def find_conflict(
    inputs: np.ndarray, action: np.ndarray, episode: np.ndarray, step: np.ndarray, space: spaces.Space[object]
) -> Conflict | None:
    pairs = _Pairs(inputs, episode, step)
    if len(pairs.first) < 2 * _FEWEST_CONFLICTS or pairs.stretch.max() + 1 < _FEWEST_STRETCHES:
        return None
    action = action.reshape(len(action), -1).astype(np.float64)
    for column, bounds in enumerate(_bounds_of(space)):
        answers = action[:, column]
        if bounds is None:
            share = _unexplained_share(pairs, answers[:, None] == np.unique(answers), 0.5, _FOR_CHOICES)
        else:
            # A number that hardly moves within its range, or beside the others, may be all noise and still harmless.
            span = bounds[1] - bounds[0] if bounds[1] - bounds[0] < 1e6 else np.ptp(action, axis=0).max()
            evidence = _FOR_NUMBERS if len(np.unique(answers)) > _MOST_LEVELS else _FOR_CHOICES
            share = _unexplained_share(pairs, answers[:, None], max(np.ptp(answers), span / 10) / 4, evidence)
        if share:
            return Conflict(column, share)
        if bounds and (share := _wrapping_share(pairs, answers, *bounds)):
            return Conflict(column, share, wraps=True)
    return None


def _bounds_of(space: spaces.Space[object]) -> Iterator[tuple[float, float] | None]:
    """Yield the bounds of each number of an action, or None for one that is a choice."""
    for _, leaf in leaves_of(space):
        if isinstance(leaf, spaces.Box):
            yield from zip(leaf.low.ravel().tolist(), leaf.high.ravel().tolist(), strict=True)
        else:
            yield from [None] * math.prod(leaf.shape or ())


def _whitened(inputs: np.ndarray) -> np.ndarray:
    """Return the inputs with an equal spread in every direction, since a rule may turn on a small difference of two."""
    centred = inputs - inputs.mean(0, dtype=np.float64)
    deviations = centred.std(0)
    points = centred[:, deviations > 0] / deviations[deviations > 0]
    variances, directions = np.linalg.eigh(points.T @ points / len(points))
    return points @ (directions / np.sqrt(variances.clip(_LEAST_VARIANCE)))


class _Pairs:
    """These are the pairs of near-equal rows from separate stretches, closest first. `further` has a third row each."""

    def __init__(self, inputs: np.ndarray, episode: np.ndarray, step: np.ndarray) -> None:
        self.points = points = _whitened(inputs)
        age = -(-step // _STRETCH)  # An episode's first step is a stretch of its own.
        self.stretch = np.unique(np.stack([episode, age]), axis=1, return_inverse=True)[1].ravel()
        single = points.astype(np.float32)
        lengths = np.square(single).sum(1)
        self.squares = squares = lengths[:, None] + lengths - 2 * single @ single.T
        episodes = np.unique(episode)
        for rows in (np.flatnonzero(episode == each) for each in episodes):
            # What the student lacks is often the same for a whole episode, so other episodes are preferred.
            is_close = len(episodes) >= _MANY_EPISODES or np.abs(step[rows, None] - step[rows]) < _STRETCH
            squares[np.ix_(rows, rows)] += np.where(is_close, np.inf, 0)
        nearest = squares.argmin(1)
        closeness = squares[np.arange(len(points)), nearest].clip(0)
        first = closeness.argsort(kind="stable")
        first = first[closeness[first] < _FOR_NUMBERS.distance**2]
        ends = np.sort([self.stretch[first], self.stretch[nearest[first]]], axis=0)
        self.first = first = first[np.sort(np.unique(ends, axis=1, return_index=True)[1])]
        self.second = nearest[first]
        self.further = np.abs(squares[first] - _FURTHER**2 * closeness[first, None]).argmin(1)
        self._ages = np.log2(1 + age[first]).astype(int)

    def groups(self, evidence: _Evidence) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the closest pairs of all, and then of each part of an episode, with the share of conflicts to look for.

        A conflict at one fork in the road would otherwise be lost among the many steps after it.
        """
        near = np.flatnonzero(self.squares[self.first, self.second] < evidence.distance**2)
        groups = [(near, evidence.share)]
        groups += [(near[self._ages[near] == age], evidence.share_in_a_part) for age in np.unique(self._ages)]
        for pairs, share in groups:
            yield pairs[: max(len(pairs) // 2, 60)], share

    def around(self, pair: int) -> np.ndarray:
        """Return the rows nearest to a pair, with one from each stretch."""
        order = self.squares[self.first[pair]].argsort()
        return order[np.sort(np.unique(self.stretch[order], return_index=True)[1])[:_NEIGHBOURS]]


def _unexplained_share(pairs: _Pairs, answers: np.ndarray, large: float, evidence: _Evidence) -> float:
    """Return the share of the pairs whose answers are over `large` apart, or 0 if a fixed rule could explain them."""
    answers = answers.astype(np.float64)
    near, far = (
        np.abs(answers[pairs.first] - answers[other]).max(1) > large for other in (pairs.second, pairs.further)
    )
    for group, least_share in pairs.groups(evidence):
        conflicts = group[near[group]]
        if len(conflicts) >= max(_FEWEST_CONFLICTS, least_share * len(group), _LEAST_KEPT * far[group].sum()):
            left = [_left_by_a_line(pairs.points, answers, pairs.around(pair)) for pair in conflicts[:20]]
            if np.median(left) > _LEAST_UNEXPLAINED:
                return len(conflicts) / len(group)
    return 0


def _left_by_a_line(points: np.ndarray, answers: np.ndarray, rows: np.ndarray) -> float:
    """Return the share of these answers' variance that a linear function of the inputs does not explain."""
    inputs, targets = points[rows] - points[rows].mean(0), answers[rows] - answers[rows].mean(0)
    directions, sizes, _ = np.linalg.svd(inputs, full_matrices=False)
    directions = directions[:, sizes > 1e-6][:, : len(rows) // 3]
    residual = targets - directions @ (directions.T @ targets)
    freedom = (len(rows) - 1 - directions.shape[1]) / max(len(rows) - 1, 1)
    return float(np.square(residual).sum() / max(freedom * np.square(targets).sum(), 1e-30))


def _wrapping_share(pairs: _Pairs, answers: np.ndarray, low: float, high: float) -> float:
    """Return the share of the rows that lie beside a jump across the whole range, if it looks like an angle's."""
    if not 0 < high - low < 1e6:
        return 0
    places = ((answers - low) / (high - low)).astype(np.float32)
    margins = np.minimum(places, 1 - places)
    # A switch rests at one value on each side, where an angle passes through many.
    rows = np.flatnonzero((margins > 0.001) & (margins < 0.07))
    jumps = np.abs(places[rows, None] - places)
    squares = np.where(jumps > 0.2, pairs.squares[rows], np.inf)
    nearest, is_near = squares.argmin(1), squares.min(1) < _FOR_NUMBERS.distance**2
    across = is_near & (jumps[np.arange(len(rows)), nearest] > 0.85)
    if across.sum() < max(2 * _FEWEST_CONFLICTS, 0.02 * len(answers), 0.8 * is_near.sum()):
        return 0
    return across.sum() / len(answers) if margins[rows[across]].std() > 0.002 else 0
