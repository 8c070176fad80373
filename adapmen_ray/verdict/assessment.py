"""Sum up a test as plain data, which `summary.json` holds under `assessment` and from which the verdict is worded."""

import math
from collections.abc import Sequence
from typing import Any

from adapmen_ray.core.messages import UNEXPLAINED, Episode
from adapmen_ray.errors import suggestion
from adapmen_ray.settings.schema import Settings
from adapmen_ray.verdict.advice import Evidence, advice_for
from adapmen_ray.verdict.intervals import Interval, rate_interval
from adapmen_ray.verdict.requirements import (
    Trials,
    gap_interval,
    judge,
    overall,
    return_interval,
    returns_of,
    successes_of,
)

Assessment = dict[str, Any]
MOST_GROUPS = 100
_WORST_LISTED = 5


def assess(trials: Trials, settings: Settings, first_seed: int, run: Evidence) -> dict[str, Any]:
    """Return a summary's `verdict` and `assessment`. Without test episodes there is no assessment."""
    judgements = judge(settings.require.limits, trials)
    if not trials.student:
        return {"verdict": overall(judgements), "assessment": None}
    gap = gap_interval(trials) if trials.expert else None
    assessment = _figures_of(trials) | {
        "gap": _as_data(gap),
        "expert_episodes": len(trials.expert),
        "shared_return": float(returns_of(trials.student[: len(trials.expert)]).mean()) if gap else None,
        "unexplained": any(UNEXPLAINED in episode.flags for episode in trials.student),
        "available": trials.available,
        "paired": trials.are_paired,
        "identical": trials.are_identical,
        "requirements": [each._asdict() | {"interval": _as_data(each.interval)} for each in judgements],
        "advice": advice_for(judgements, gap, trials, run),
        "worst": _worst_of(trials, first_seed),
        "split": _split(trials, settings.eval.split_by) if settings.eval.split_by else None,
    }
    return {"verdict": overall(judgements), "assessment": assessment}


def _as_data(interval: Interval | None) -> dict[str, float | None] | None:
    return (
        {end: value if math.isfinite(value) else None for end, value in interval._asdict().items()}
        if interval
        else None
    )


def _rate_of(flags: Sequence[bool] | None) -> dict[str, Any] | None:
    return None if flags is None else {"count": sum(flags), **rate_interval(flags)._asdict()}


def _figures_of(trials: Trials) -> Assessment:
    student, expert = trials.student, trials.expert
    return {
        "episodes": len(student),
        "return": _as_data(return_interval(trials)),
        "expert_return": float(returns_of(expert).mean()) if expert else None,
        "crashes": _rate_of([episode.failed for episode in student]),
        "successes": _rate_of(successes_of(student)),
    }


def _worst_of(trials: Trials, first_seed: int) -> list[dict[str, Any]]:
    """List crashes first, then episodes with no success, and then those with the largest shortfall in return."""
    successes, has_pairs = successes_of(trials.student), trials.are_paired and len(trials.expert) == len(trials.student)
    rows: list[dict[str, Any]] = [
        {
            "seed": first_seed + index,
            "return": episode.total_reward,
            "expert_return": trials.expert[index].total_reward if has_pairs else None,
            "length": episode.length,
            "crashed": episode.failed,
            "success": successes[index] if successes else None,
        }
        for index, episode in enumerate(trials.student)
    ]
    rows.sort(key=lambda row: (not row["crashed"], bool(row["success"]), row["return"] - (row["expert_return"] or 0)))
    return rows[:_WORST_LISTED]


def _split(trials: Trials, key: str) -> dict[str, Any]:
    """Group the episodes by their last value of a key of `info`. A pair goes by the value in the student's episode."""
    groups: dict[Any, tuple[list[Episode], list[Episode]]] = {}
    for index, episode in enumerate(trials.student):
        own, experts = groups.setdefault(_value_in(episode, key), ([], []))
        own.append(episode)
        experts += trials.expert[index : index + 1] if trials.are_paired else []
    for episode in () if trials.are_paired else trials.expert:
        groups.get(_value_in(episode, key), ([], []))[1].append(episode)
    problem = None
    if list(groups) == [None]:
        known = {name for episode in trials.student for name in episode.info_values or ()}
        problem = f"No info had a text or a number under '{key}'.{suggestion(key, known)}"
    elif len(groups) > MOST_GROUPS:
        problem = f"'{key}' has {len(groups):,} values. Choose a key with at most {MOST_GROUPS}."
    values = [] if problem else sorted(groups, key=lambda value: (type(value).__name__, value))
    return {
        "key": key,
        "problem": problem,
        "groups": [{"value": each, **_figures_of(Trials(*groups[each]))} for each in values],
    }


def _value_in(episode: Episode, key: str) -> str | float | None:
    return (episode.info_values or {}).get(key)
