"""Choose what a user should do next, going only by what the run itself has shown."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import scipy

from adapmen_ray.verdict.intervals import RISK, Interval
from adapmen_ray.verdict.requirements import MET, NOT_MET, Judgement, Trials, overall, returns_of

Point = Mapping[str, Any]
_SMALL_GAP = 0.05  # As a share of the expert's return.
_FEWEST_POINTS = 4


class Evidence(NamedTuple):
    """This is what is known of a run beside its test episodes."""

    warning_codes: Collection[str] = ()
    curve: Sequence[Point] = ()  # The points of its validations, in order.
    has_budget: bool = False
    stopped_early: bool = False


def advice_for(judgements: Sequence[Judgement], gap: Interval | None, trials: Trials, run: Evidence) -> str:
    """Return the name of the next step. `gap` is the student's return minus the expert's, if the expert played."""
    verdict, small_gap = overall(judgements), _SMALL_GAP * abs(returns_of(trials.expert).mean()) if gap else 0
    if verdict == NOT_MET or (verdict is None and gap and gap.high < 0 and gap.low < -small_gap):
        return _how_to_improve(run)
    could_play_more = len(trials.student) < trials.available and not trials.are_identical
    if any(each.problem for each in judgements):
        return "mend-requirement"
    if (verdict and verdict != MET) or (verdict is None and gap and gap.mean < -small_gap and could_play_more):
        return "more-episodes"
    if run.warning_codes:
        return "read-warnings"
    return "export" if verdict else "state-requirement"


def _how_to_improve(run: Evidence) -> str:
    if "labels-conflict" in run.warning_codes:
        return "show-more"
    if run.stopped_early:
        return "train-on"
    if is_still_rising(run.curve):
        return "more-queries" if run.has_budget else "more-steps"
    return "replay"


def is_still_rising(curve: Sequence[Point]) -> bool:
    """Say whether the last quarter of the validations clearly beats the quarter that ended at the run's middle."""
    if len(curve) < _FEWEST_POINTS:
        return False
    quarter, middle = len(curve) // 4, len(curve) // 2
    groups = curve[middle - quarter : middle], curve[-quarter:]
    if (fewest := min(point["episodes"] for group in groups for point in group)) < 2:
        return False
    earlier, later = (sum(point["return"] for point in group) / quarter for group in groups)
    # Every validation plays the same few episodes, so more points do not narrow the error.
    variance = sum(point["return_std"] ** 2 for group in groups for point in group) / quarter / (fewest - 1)
    return bool(later - earlier > scipy.special.stdtrit(2 * fewest - 2, 1 - 2 * RISK) * math.sqrt(variance))
