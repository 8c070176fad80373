"""Draw the report's figures as SVG."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from adapmen_ray.core.messages import UNEXPLAINED

Columns = dict[str, list[Any]]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "text.parse_math": False,  # A run's name may hold dollar signs.
}
_COSTS = {"env_steps": "environment steps", "expert_queries": "queries", "labels": "labels"}
_MEASURES = {
    "return": "return",
    "success": "success",
    "success_once": "success on any step",
    "crashes": "crashes in training",
}
CURVE_KEYS = (*_COSTS, *_MEASURES, UNEXPLAINED)
_EXPERT, _GREY = "expert, on the test episodes", "#555555"
_ACTOR_PARTS = ("environment", "student", "expert", "gate", "transport", "waiting")


@dataclass(frozen=True)
class Curve:
    """A curve is the validation points of one run or method, with its expert's test scores."""

    name: str
    points: Columns
    expert: dict[str, Any]
    bands: dict[str, tuple[Any, Any]] = field(default_factory=dict)


def learning_curves(curves: list[Curve]) -> str | None:
    curves = [curve for curve in curves if curve.points]
    measures = [key for key in _MEASURES if any(_is_worth_showing(key, each.points) for each in curves)]
    if not measures:
        return None
    costs = [key for key in _COSTS if all(None not in each.points.get(key, [None]) for each in curves)]
    figure = Figure((9.5, 2.6 * len(measures) + 0.4), layout="constrained")
    grid = figure.subplots(len(measures), len(costs), squeeze=False, sharey="row")
    handles: dict[str, Any] = {}
    for row, measure in zip(grid, measures, strict=True):
        for axes, cost in zip(row, costs, strict=True):
            handles |= _draw_curves(axes, curves, cost, measure)
            _label_x(axes, _COSTS[cost], [curve.points[cost][-1] for curve in curves])
        row[0].set_ylabel(_MEASURES[measure])
        if measure.startswith("success"):
            row[0].set_ylim(-0.04, 1.04)
        if measure == "crashes":
            _count_from_zero(row[0])
            if any(any(curve.points.get(UNEXPLAINED, ())) for curve in curves):
                row[0].set_ylabel("terminated in training")
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=min(len(handles), 3))
    return _svg(figure)


def _is_worth_showing(measure: str, points: Columns) -> bool:
    values = points.get(measure, [])
    if measure == "success_once":
        return any(once not in (None, last) for once, last in zip(values, points.get("success", ()), strict=False))
    return any(values) if measure == "crashes" else any(value is not None for value in values)


def _draw_curves(axes: Axes, curves: list[Curve], cost: str, measure: str) -> dict[str, Any]:
    """Draw one panel, and return the entries for the legend."""
    handles, has_several_experts = {}, len({curve.expert.get("return") for curve in curves} - {None}) > 1
    for index, curve in enumerate(curves):
        (colour, style), x = _look_of(index), curve.points[cost]
        values = np.array(curve.points.get(measure, [None] * len(x)), float)
        (handles[curve.name],) = axes.plot(x, values, style, color=colour, markersize=4)
        if measure in curve.bands:
            axes.fill_between(x, *curve.bands[measure], color=colour, alpha=0.1, linewidth=0)
        if curve.expert.get(measure) is not None:
            handles[_EXPERT] = _expert_line(axes, curve.expert[measure], colour if has_several_experts else _GREY)
    return dict(sorted(handles.items(), key=lambda entry: entry[0] == _EXPERT))


def _count_from_zero(axes: Axes) -> None:
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _look_of(index: int) -> tuple[str, str]:
    return COLOURS[index % len(COLOURS)], ("o-", "s:", "^-.")[index // len(COLOURS) % 3]


def _expert_line(axes: Axes, value: float, colour: str) -> Any:
    return axes.axhline(value, color=colour, linestyle="--", linewidth=1)


def final_results(lines: dict[str, list[dict[str, Any]]], expert: dict[str, Any]) -> str | None:
    """Plot results against queries. Each point holds a mean and its interval under the keys of a summary."""
    titles = {"return": "return on the test episodes", "training_crashes": "crashes in training"}
    points = [point for line in lines.values() for point in line]
    keys = [key for key in titles if all(point[key] for point in points)]
    if not keys:
        return None
    figure, handles = Figure((9.5, 3.4), layout="constrained"), {}
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for index, (name, line) in enumerate(lines.items()):
            queries, mean, low, high = np.array(sorted((each["expert_queries"].mean, *each[key]) for each in line)).T
            (colour, style), errors = _look_of(index), np.abs([mean - low, high - mean])
            handles[name] = axes.errorbar(queries, mean, errors, fmt=style, color=colour, markersize=4, capsize=2)
        if expert.get(key) is not None:
            handles[_EXPERT] = _expert_line(axes, expert[key], _GREY)
        axes.set_ylabel(titles[key])
        if key == "training_crashes":
            _count_from_zero(axes)
        _label_x(axes, "queries", [point["expert_queries"].mean for point in points])
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=min(len(handles), 3))
    return _svg(figure)


def test_episodes(rows: list[dict[str, Any]], are_paired: bool) -> str | None:
    """Plot each of the student's returns against the expert's. Unpaired ones are matched by their rank."""
    student, expert = ([row for row in rows if row["player"] == player] for player in ("student", "expert"))
    if not student:
        return None
    expert = expert if len(expert) == len(student) else []  # Every episode of the student must be shown.
    if not (are_paired and expert):
        student, expert = (sorted(each, key=lambda row: row["return"]) for each in (student, expert))
    figure = Figure((4.8, 3.9), layout="constrained")
    axes, x = figure.subplots(), np.array([row["return"] for row in expert] or range(1, len(student) + 1))
    y, crashed = (np.array([row[key] for row in student]) for key in ("return", "crashed"))
    is_unexplained = any(row.get("unexplained") for row in student)
    good, bad = ("ran out of time", "terminated") if is_unexplained else ("no crash", "the student crashed")
    looks = {good: (~crashed, "o", COLOURS[0]), bad: (crashed, "X", COLOURS[1])}
    for label, (shown, marker, colour) in looks.items():
        if shown.any():
            axes.scatter(
                x[shown], y[shown], 30, colour, marker=marker, alpha=0.7, label=label, rasterized=len(y) > 2000
            )
    if expert:
        axes.update_datalim([(end, end) for end in (min(x.min(), y.min()), max(x.max(), y.max()))])
        axes.axline((y[0], y[0]), slope=1, linestyle="--", color=_GREY, linewidth=1, label="equal", zorder=0)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="the expert's return" if expert else "episodes, from worst to best", ylabel="the student's return")
    figure.legend(loc="outside upper center", ncols=3)
    return _svg(figure)


def threshold(metrics: Columns) -> str:
    figure = Figure((9.5, 2.9), layout="constrained")
    left = figure.subplots()
    right = left.twinx()
    p = np.array(metrics["p"], float)
    left.plot(metrics["env_steps"], np.where(np.isfinite(p), p, np.nan), color=COLOURS[0])
    right.plot(metrics["env_steps"], metrics["delta"], color=COLOURS[1], linestyle="--")
    left.set_ylabel("threshold p (solid)", color=COLOURS[0])
    right.set_ylabel("takeover rate δ (dashed)", color=COLOURS[1])
    left.set_ylim(bottom=0)
    right.set_ylim(0, 1.02)
    right.grid(False)
    right.spines.right.set_visible(True)
    _label_x(left, "environment steps")
    return _svg(figure)


def gap_tails(bins: Columns, score_name: str) -> str:
    figure = Figure((9.5, 3.0), layout="constrained")
    for axes, when in zip(figure.subplots(1, 2, sharey=True), ("first", "last"), strict=True):
        draw_gap_tail(axes, bins, when)
        if axes.lines:
            axes.legend(loc="best")
    figure.axes[0].set_ylabel(f"share of steps on which\n{score_name} > x")
    return _svg(figure)


def draw_gap_tail(axes: Axes, bins: Columns, when: str) -> None:
    edges, counts = np.array(bins["up_to"])[:-1], np.array(bins[when])
    above = 1 - counts.cumsum()[:-1] / counts.sum()
    shown = (edges >= 0) & (above > 0)
    axes.set(title=f"{when} {counts.sum():,} steps", xlabel="x", yscale="log", ylim=(0.5 / counts.sum(), 1.3))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    if shown.sum() < 2:
        axes.text(0.5, 0.5, "no positive score", ha="center", transform=axes.transAxes)
        return
    x, tail = edges[shown], above[shown]
    mean_positive_gap = np.sum(np.diff(x) * tail[:-1]) / tail[0]
    axes.step(x, tail, where="post", color=COLOURS[0], label="measured")
    line = np.linspace(0, x[-1], 50)
    exponential = tail[0] * np.exp(-line / mean_positive_gap)
    axes.plot(line, exponential, "--", color=COLOURS[1], label="exponential with the same mean")


def time_spent(metrics: Columns) -> str:
    figure = Figure((9.5, 2.3), layout="constrained")
    actors, learner = figure.subplots(1, 2)
    seconds = {
        key.removeprefix("seconds_"): sum(values) for key, values in metrics.items() if key.startswith("seconds_")
    }
    busy = {"learning": seconds["learning"], "transport": seconds["learner_transport"]}
    panels = (
        (actors, "rollout actors, added up", {name: seconds[name] for name in _ACTOR_PARTS}),
        (learner, "learner", busy | {"waiting": seconds["learner_waiting"]}),
    )
    for axes, title, parts in panels:
        bars = axes.barh(list(parts), list(parts.values()), color=COLOURS[0], height=0.6)
        axes.bar_label(bars, [f"{value / (sum(parts.values()) or 1):.0%}" for value in parts.values()], padding=3)
        axes.set(title=title, xlabel="seconds", ylim=(len(_ACTOR_PARTS) - 0.5, -0.5))
        axes.margins(x=0.12)
        axes.grid(False, axis="y")
    return _svg(figure)


def styled() -> Any:
    return matplotlib.rc_context(STYLE)


def _label_x(axes: Axes, title: str, ends: Sequence[float] = (1,)) -> None:
    """Label the axis, and make it logarithmic if the curves end far apart."""
    axes.set_xlabel(title)
    if max(ends) > 4 * min(ends) > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(ends) < 20 * min(ends) else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
    return text.getvalue()
