"""The terminal and the report share the rows of these tables."""

from typing import Any

from adapmen_ray import registry
from adapmen_ray.core.messages import UNEXPLAINED
from adapmen_ray.verdict.wording import percent

_SHARE = "{:.0%}"
_SCORES = (
    ("Return", "return", "{:,.1f}"),
    ("Return, standard deviation", "return_std", "{:,.1f}"),
    ("Success", "success", _SHARE),
    ("Success on any step", "success_once", _SHARE),
    ("Cost", "cost", "{:,.1f}"),
    *((each.score_title, each.name, _SHARE) for each in registry.measures() if each.score_title),
    ("Episodes", "episodes", "{:,}"),
)
_TOTALS = (
    ("Gate", "gate_name", "{}"),
    ("Environment steps", "env_steps", "{:,}"),
    ("Expert queries", "expert_queries", "{:,}"),
    ("Queries lost in faults, at most", "lost_queries", "{:,}"),
    ("Queries that failed", "failed_queries", "{:,}"),
    ("Answers that a mask forbade", "masked_answers", "{:,}"),
    ("Takeovers", "takeovers", "{:,}"),
    ("Labels", "labels", "{:,}"),
    ("Labels derived from plans", "derived_labels", "{:,}"),
    ("Training episodes", "training_episodes", "{:,}"),
    ("Of those, ended in a crash", "training_crashes", "{:,}"),
    ("Of those, terminated", UNEXPLAINED, "{:,}"),
    ("Of those, cut short after a success", "cut_episodes", "{:,}"),
    *((each.total_title, each.summary_key, each.total_style) for each in registry.measures()),
    ("Cost of all training steps", "training_cost", "{:,.1f}"),
    ("Queries for tests, counted apart", "expert_test_queries", "{:,}"),
    ("An action of the student", "student_action_ms", "{:,.3f} ms"),
    ("An action of the expert", "expert_action_ms", "{:,.3f} ms"),
    ("Wall time", "wall_seconds", "{:,.0f} s"),
)
_ONLY_IF_ANY = ("lost_queries", "failed_queries", "derived_labels", "cut_episodes", "expert_test_queries")


def score_rows(columns: list[dict[str, Any]]) -> list[list[str]]:
    hidden = {} if any(map(successes_differ, columns)) else {"success_once": None}
    return _rows(_SCORES, [column | hidden for column in columns])


def successes_differ(scores: dict[str, Any]) -> bool:
    """Say whether `success_once` tells more than `success`, which counts only an episode's last step."""
    return scores.get("success_once") not in (None, scores.get("success"))


def total_rows(summaries: list[dict[str, Any]]) -> list[list[str]]:
    shown = [with_milliseconds(each) | {key: each.get(key) or None for key in _ONLY_IF_ANY} for each in summaries]
    return _rows(_TOTALS, [each | endings_in(each) for each in shown])


def endings_in(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the count of failures in training as crashes, or as terminations if nothing says what they were."""
    count, is_unexplained = summary.get("training_crashes"), summary.get(UNEXPLAINED)
    return {"training_crashes": None if is_unexplained else count, UNEXPLAINED: count if is_unexplained else None}


def with_milliseconds(summary: dict[str, Any]) -> dict[str, Any]:
    seconds = {who: summary.get(f"{who}_action_seconds") for who in ("student", "expert")}
    return summary | {f"{who}_action_ms": value and 1000 * value for who, value in seconds.items()}


def _cell(value: Any, style: str) -> str:
    return "-" if value is None else percent(value) if style == _SHARE else style.format(value)


def _rows(entries: tuple[tuple[str, str, str], ...], columns: list[dict[str, Any]]) -> list[list[str]]:
    """Format the rows, and leave out a figure that no column has."""
    return [
        [title, *(_cell(column.get(key), style) for column in columns)]
        for title, key, style in entries
        if any(column.get(key) is not None for column in columns)
    ]
