"""Judge each requirement on held-out episodes, and estimate how many episodes would decide an open one."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from adapmen_ray.core.messages import Episode
from adapmen_ray.errors import suggestion
from adapmen_ray.settings.requirements import INFO_PREFIX, RATES
from adapmen_ray.verdict.intervals import RISK, Interval, interval_of_sum, mean_interval, rate_interval, tail_bound
from adapmen_ray.verdict.worst import Worst

MET, NOT_MET, UNDECIDED = "met", "not met", "undecided"
MOST_EPISODES = 100_000
DECISIVE_EPISODES = 400  # A failure in one episode of a hundred escapes fewer than one such test in fifty.
_MOST_KEYS_NAMED = 10
_ROUND_COUNTS = sorted({digits * 10**power for power in range(4) for digits in range(2, 101)})
Estimator = Callable[[float, int | None], Interval]  # From a risk, and a count of episodes if it is another one.


@dataclass(frozen=True)
class Trials:
    """These are the student's held-out episodes, and the expert's. It may have played only the first ones, or none."""

    student: Sequence[Episode]
    expert: Sequence[Episode] = ()
    are_paired: bool = True  # Both played the same episodes, since the environment keeps to its seeds.
    are_identical: bool = False  # Every episode was the same one, so together they count as one.
    available: int = MOST_EPISODES  # How many different ones the task has.
    worst: Worst = field(default_factory=dict)  # Of all that the run has seen.

    def extremes(self, name: str) -> list[float]:
        return [self.worst[name]] if name in self.worst else []


class Judgement(NamedTuple):
    """A Judgement is the verdict on one requirement."""

    name: str
    limit: float
    verdict: str
    interval: Interval | None = None
    episodes_to_decide: int | None = None  # If it is undecided, and at most MOST_EPISODES would do.
    problem: str | None = None  # Why more episodes like these would not decide it.


class _UnmeasuredError(Exception):
    """The episodes do not have what a requirement is about."""


def is_upper_limit(name: str) -> bool:
    return name == "crashes" or name.startswith(INFO_PREFIX)


def returns_of(episodes: Iterable[Episode]) -> np.ndarray:
    return np.array([episode.total_reward for episode in episodes])


def successes_of(episodes: Sequence[Episode], once: bool = False) -> list[bool] | None:
    """Return whether each episode had a success on its last step, or on any. It is None if the task reports none."""
    if all(each.success_once is None and each.success is None for each in episodes):
        return None
    return [bool(each.success or (once and each.success_once)) for each in episodes]


def return_interval(trials: Trials, risk: float = RISK, count: int | None = None) -> Interval:
    return mean_interval(returns_of(trials.student), risk, count, trials.extremes("return"))


def gap_interval(trials: Trials, factor: float = 1, risk: float = RISK, count: int | None = None) -> Interval:
    """Return an interval for the student's mean return minus `factor` times the expert's."""
    student, expert = returns_of(trials.student), factor * returns_of(trials.expert)
    students_count, worst = max(count or 0, len(student)), trials.extremes("return")
    if not trials.are_paired:
        negated = mean_interval(-expert, risk, count, [-factor * each for each in worst])
        return interval_of_sum(return_interval(trials, risk, students_count), negated)
    shared = student[: len(expert)]
    # A crash that both had in one episode could have been the student's alone in another.
    crashes = [each.total_reward - np.median(expert) for each in trials.student[: len(expert)] if each.failed]
    paired = mean_interval(shared - expert, risk, count, [min(*crashes, (shared - expert).max())] if crashes else [])
    # The pairs say nothing of returns below their own lowest. Unless the expert is to play all the other episodes too,
    # any such loss in those must be taken to be the student's alone.
    losses = np.minimum((shared if (count or 0) >= len(student) else student) - shared.min(), 0)
    loss = mean_interval(losses, risk, students_count, [min(each - shared.min(), 0) for each in worst])
    return paired._replace(low=interval_of_sum(paired, loss).low)


def judge(limits: dict[str, float], trials: Trials) -> list[Judgement]:
    return [_with_outlook(_judge(name, limit, trials, RISK), trials) for name, limit in limits.items()]


def verdict_at(risk: float, limits: dict[str, float], trials: Trials) -> str | None:
    """Return only the verdict on all requirements, from intervals with that risk at each end."""
    return overall(_judge(name, limit, trials, risk) for name, limit in limits.items())


def overall(judgements: Iterable[Judgement]) -> str | None:
    """Return the verdict on all requirements together, or None if there are none."""
    verdicts = {each.verdict for each in judgements}
    return next((verdict for verdict in (NOT_MET, UNDECIDED, MET) if verdict in verdicts), None)


def fewest_episodes(name: str, limit: float) -> float:
    """Return how many episodes a flawless student needs to meet a requirement. It may be infinite."""
    if name not in RATES:
        return 2
    good_share = 1 - limit if is_upper_limit(name) else limit
    if good_share in (0, 1):
        return math.inf if good_share else 1
    return math.ceil(math.log(RISK) / math.log(good_share))


def _judge(name: str, limit: float, trials: Trials, risk: float) -> Judgement:
    try:
        estimate = _estimator_for(name, limit, trials)
    except _UnmeasuredError as error:
        return Judgement(name, limit, UNDECIDED, problem=str(error))
    interval = estimate(risk, None)
    verdict = _verdict_on(interval, name, limit)
    if trials.are_identical and verdict != NOT_MET:
        problem = "All the episodes were the same one. Let reset draw its start from the seed."
        return Judgement(name, limit, UNDECIDED, Interval(interval.mean, -math.inf, math.inf), problem=problem)
    return Judgement(name, limit, verdict, interval)


def _with_outlook(judged: Judgement, trials: Trials) -> Judgement:
    """Add how many episodes like these would decide an open requirement, or why none would."""
    if judged.verdict != UNDECIDED or judged.problem:
        return judged
    name, limit = judged.name, judged.limit
    played = len(trials.expert if name == "share" else trials.student)
    estimate, counts = _estimator_for(name, limit, trials), [each for each in _ROUND_COUNTS if each > played]
    place = bisect_left(counts, True, key=lambda count: _verdict_on(estimate(RISK, count), name, limit) != UNDECIDED)
    if place == len(counts):
        return judged._replace(problem=_why_none_decide(name, limit, played))
    too_many = (
        f"That would take about {counts[place]:,} episodes, and the task has only {trials.available:,} to test on."
    )
    return judged._replace(
        episodes_to_decide=counts[place], problem=too_many if counts[place] > trials.available else None
    )


def _why_none_decide(name: str, limit: float, count: int) -> str:
    if fewest_episodes(name, limit) == math.inf or (name.startswith(INFO_PREFIX) and limit == 0):
        return "No number of episodes can show that something never happens. Allow a small share of failures."
    if count == 1:
        return "One episode gives no interval. Raise eval.episodes."
    return f"The result is so close to the limit that even {MOST_EPISODES:,} episodes might not decide it."


def _verdict_on(interval: Interval, name: str, limit: float) -> str:
    if is_upper_limit(name):
        return MET if interval.high <= limit else NOT_MET if interval.low > limit else UNDECIDED
    return MET if interval.low >= limit else NOT_MET if interval.high < limit else UNDECIDED


def _estimator_for(name: str, limit: float, trials: Trials) -> Estimator:
    if not trials.student:
        raise _UnmeasuredError("The student played no episode. Raise eval.episodes.")
    if name == "return":
        return partial(return_interval, trials)
    if name == "crashes":
        return partial(rate_interval, [episode.failed for episode in trials.student])
    if name == "share":
        return _share_estimator(limit, trials)
    if name in RATES:
        if (successes := successes_of([*trials.student, *trials.expert], name == "success_once")) is None:
            raise _UnmeasuredError(
                "No step reported a success. Put `is_success` in the info of each step, or set terminated_means=goal."
            )
        return partial(rate_interval, successes[: len(trials.student)])
    return partial(_info_interval, np.array(_info_sums(name.removeprefix(INFO_PREFIX), trials)), name, trials)


def _share_estimator(share: float, trials: Trials) -> Estimator:
    """Estimate the student's margin over the required part of the expert's return, and express it as a share."""
    if not trials.expert:
        raise _UnmeasuredError("The expert played no episode. Set eval.expert=true, or use require.return.")
    expert = float(returns_of(trials.expert).mean())

    def estimate(risk: float, count: int | None) -> Interval:
        margins = gap_interval(trials, 1 - (1 - share) * np.sign(expert), risk, count)
        return Interval(*(share + margin / (abs(expert) or 1) for margin in margins))

    return estimate


def _info_interval(sums: np.ndarray, name: str, trials: Trials, risk: float, count: int | None) -> Interval:
    count, extremes = count or len(sums), trials.extremes(name)
    if not any([*sums, *extremes]) and count < min(DECISIVE_EPISODES, trials.available):
        extremes = [1]  # Zeros say nothing of the size of a violation, and a short test may have missed one.
    interval = mean_interval(sums, risk, count, extremes)
    if sums.min() < 0:
        return interval
    # Student's t reaches below 0, although a single violation shows that the mean of a cost is above it.
    return interval._replace(low=interval.low if interval.low > 0 else tail_bound(sums, 0, risk, count))


def _info_sums(key: str, trials: Trials) -> list[float]:
    """Return each episode's sum of that key. A task may report a key only when it is not zero."""
    known = sorted({name for episode in (*trials.student, *trials.expert) for name in episode.info_sums or ()})
    if key not in known:
        others = suggestion(key, known) or (f" It has {', '.join(known[:_MOST_KEYS_NAMED])}." if known else "")
        raise _UnmeasuredError(f"No step's info had a number under '{key}'.{others} Report it on every step.")
    sums = [(episode.info_sums or {}).get(key, 0.0) for episode in trials.student]
    if len(finite := [each for each in sums if each is not None]) < len(sums):
        raise _UnmeasuredError(
            f"The info's '{key}' was NaN, infinite or no number on some step. Correct the environment."
        )
    return finite
