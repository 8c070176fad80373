"""The rows of the tables that the terminal and the report share."""

from typing import Any

_SCORES = (
    ("Return", "return", "{:,.1f}"),
    ("Return, standard deviation", "return_std", "{:,.1f}"),
    ("Success", "success", "{:.0%}"),
    ("Cost", "cost", "{:,.1f}"),
    ("Ended off the road", "off_road", "{:.0%}"),
    ("Episodes", "episodes", "{:,}"),
)
_TOTALS = (
    ("Environment steps", "env_steps", "{:,}"),
    ("Expert queries", "expert_queries", "{:,}"),
    ("Takeovers", "takeovers", "{:,}"),
    ("Labels", "labels", "{:,}"),
    ("Training episodes", "training_episodes", "{:,}"),
    ("Of those, ended off the road", "training_off_road", "{:,}"),
    ("Minutes at the console", "human_minutes", "{:,.1f}"),
    ("Wall time", "wall_seconds", "{:,.0f} s"),
)


def score_rows(columns: list[dict[str, Any]]) -> list[list[str]]:
    return _rows(_SCORES, columns)


def total_rows(summaries: list[dict[str, Any]]) -> list[list[str]]:
    return _rows(_TOTALS, summaries)


def _rows(figures: tuple[tuple[str, str, str], ...], columns: list[dict[str, Any]]) -> list[list[str]]:
    """A figure that no column has is left out."""
    return [
        [title, *("-" if column.get(key) is None else style.format(column[key]) for column in columns)]
        for title, key, style in figures
        if any(column.get(key) is not None for column in columns)
    ]
