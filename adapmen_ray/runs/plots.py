"""The report's figures, as SVG."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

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
_ACTOR_PARTS = ("environment", "student", "expert", "gate", "transport", "waiting")


@dataclass(frozen=True)
class Curve:
    """The validation points of one run or method, and its expert's test scores."""

    name: str
    points: Columns
    expert: dict[str, Any]
    bands: dict[str, tuple[Any, Any]] = field(default_factory=dict)


def learning_curves(curves: list[Curve]) -> str | None:
    curves = [curve for curve in curves if curve.points]
    measures = [m for m in ("return", "success") if any(v is not None for c in curves for v in c.points.get(m, ()))]
    if not measures:
        return None
    figure = Figure((9.5, 2.9 * len(measures) + 0.4), layout="constrained")
    grid = figure.subplots(len(measures), 2, squeeze=False, sharey="row")
    handles, has_several_experts = {}, len({curve.expert.get("return") for curve in curves} - {None}) > 1
    for row, measure in zip(grid, measures, strict=True):
        for axes, (key, title) in zip(row, (("env_steps", "environment steps"), ("labels", "labels")), strict=True):
            for index, curve in enumerate(curves):
                colour, values = COLOURS[index % len(COLOURS)], np.array(curve.points[measure], float)
                style = ("o-", "s:", "^-.")[index // len(COLOURS) % 3]
                (handles[curve.name],) = axes.plot(curve.points[key], values, style, color=colour, markersize=4)
                if measure in curve.bands:
                    axes.fill_between(curve.points[key], *curve.bands[measure], color=colour, alpha=0.1, linewidth=0)
                if curve.expert.get(measure) is not None:
                    shade = colour if has_several_experts else "#555555"
                    line = axes.axhline(curve.expert[measure], color=shade, linestyle="--", linewidth=1)
                    handles["expert, on the test episodes"] = line
            _label_x(axes, title, [curve.points[key][-1] for curve in curves])
        row[0].set_ylabel(measure)
        if measure == "success":
            row[0].set_ylim(-0.04, 1.04)
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=min(len(handles), 3))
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


def gap_tails(bins: Columns) -> str:
    figure = Figure((9.5, 3.0), layout="constrained")
    for axes, when in zip(figure.subplots(1, 2, sharey=True), ("first", "last"), strict=True):
        draw_gap_tail(axes, bins, when)
        if axes.lines:
            axes.legend(loc="best")
    figure.axes[0].set_ylabel("share of steps with D_Q > x")
    return _svg(figure)


def draw_gap_tail(axes: Axes, bins: Columns, when: str) -> None:
    edges, counts = np.array(bins["up_to"])[:-1], np.array(bins[when])
    above = 1 - counts.cumsum()[:-1] / counts.sum()
    shown = (edges >= 0) & (above > 0)
    axes.set(title=f"{when} {counts.sum():,} steps", xlabel="x", yscale="log", ylim=(0.5 / counts.sum(), 1.3))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    if shown.sum() < 2:
        axes.text(0.5, 0.5, "no positive gap", ha="center", transform=axes.transAxes)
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
        axes.bar_label(bars, [f"{value / sum(parts.values()):.0%}" for value in parts.values()], padding=3)
        axes.set(title=title, xlabel="seconds", ylim=(len(_ACTOR_PARTS) - 0.5, -0.5))
        axes.margins(x=0.12)
        axes.grid(False, axis="y")
    return _svg(figure)


def styled() -> Any:
    return matplotlib.rc_context(STYLE)


def _label_x(axes: Axes, title: str, ends: Sequence[float] = (1,)) -> None:
    """Curves that end far apart get a logarithmic axis."""
    axes.set_xlabel(title)
    if max(ends) > 4 * min(ends) > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(ends) < 100 * min(ends) else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
    return text.getvalue()
