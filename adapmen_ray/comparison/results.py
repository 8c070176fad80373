"""One table and one page for the finished runs, with bootstrap intervals over seeds."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray import registry
from adapmen_ray.comparison.plan import Trial
from adapmen_ray.envs.evaluation import Scores
from adapmen_ray.runs import plots
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.runs.report import image_url, write_page

_RESAMPLES = 10_000
# The title, the key in a run's summary or its student's scores, and the format.
_COLUMNS = (
    ("Return", "return", ",.0f"),
    ("Success", "success", ".2f"),
    ("Cost", "cost", ",.1f"),
    ("Labels", "labels", ",.0f"),
    ("Queries", "expert_queries", ",.0f"),
    ("Takeovers", "takeovers", ",.0f"),
    *((each.comparison_title, each.summary_key, ",.1f") for each in registry.measures() if each.comparison_title),
    ("Seconds", "wall_seconds", ",.0f"),
)


class Estimate(NamedTuple):
    """A mean over seeds, and its interval."""

    mean: Any
    low: Any
    high: Any


def bootstrap(values: Sequence[Any]) -> Estimate:
    """The mean over the first axis, and its 95% percentile interval."""
    array = np.array(values, float)
    means = array[np.random.default_rng(0).integers(len(array), size=(_RESAMPLES, len(array)))].mean(1)
    return Estimate(array.mean(0), *np.quantile(means, [0.025, 0.975], axis=0))


def write_results(trials: list[Trial], out: Path) -> list[list[str]]:
    """Returns the table, header first."""
    arms: dict[str, list[Trial]] = {}
    for trial in trials:
        arms.setdefault(trial.arm, []).append(trial)
    summaries = {arm: [trial.folder.read_summary() or {} for trial in runs] for arm, runs in arms.items()}
    experts = {arm: each[0]["expert"] for arm, each in summaries.items()}
    runs = {arm: [summary | summary["student"] for summary in each] for arm, each in summaries.items()}
    runs |= {name: [scores] for name, scores in _expert_rows(arms, experts).items()}
    estimates = {arm: {key: _estimate(each, key) for _, key, _ in _COLUMNS} for arm, each in runs.items()}
    seeds = {arm: str(len(arms[arm])) if arm in arms else "" for arm in runs}
    shown = [column for column in _COLUMNS if any(row[column[1]] for row in estimates.values())]
    table = [["Method", "Seeds", *(title for title, _, _ in shown)]]
    table += [[arm, seeds[arm], *(_cell(row[key], style) for _, key, style in shown)] for arm, row in estimates.items()]
    write_atomically(out / "table.md", _markdown(table).encode())
    write_atomically(out / "table.csv", _csv(estimates, seeds).encode())
    with plots.styled():
        curves = image_url(plots.learning_curves([_curve(arm, each, experts[arm]) for arm, each in arms.items()]))
    named = {
        key: list(dict.fromkeys(getattr(trial.job.settings, key) for trial in trials)) for key in ("env", "expert")
    }
    write_page("comparison", out / "report.html", settings=trials[0].job.settings, table=table, curves=curves, **named)
    return table


def _expert_rows(arms: dict[str, list[Trial]], scores: dict[str, Scores]) -> dict[str, Scores]:
    """A row for each expert. Where there are several, each names the entries that it taught."""
    groups: dict[str, list[str]] = {}
    for arm, trials in arms.items():
        if scores[arm]["episodes"]:
            groups.setdefault(trials[0].expert_test, []).append(arm)
    is_shared = list(groups.values()) == [list(arms)]
    return {"expert" if is_shared else f"expert of {'; '.join(group)}": scores[group[0]] for group in groups.values()}


def _estimate(runs: list[dict[str, Any]], key: str) -> Estimate | None:
    values = [run[key] for run in runs if run.get(key) is not None]
    return bootstrap(values) if values else None


def _cell(estimate: Estimate | None, style: str) -> str:
    if estimate is None:
        return "-"
    mean, low, high = (format(value, style) for value in estimate)
    return mean if low == high else f"{mean} [{low}, {high}]"


def _markdown(table: list[list[str]]) -> str:
    header, *rows = table
    rows = [[re.sub(r"([\\`*|<\[&])", r"\\\1", arm), *cells] for arm, *cells in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] + ["--:"] * (len(header) - 1), *rows))


def _csv(estimates: dict[str, dict[str, Estimate | None]], seeds: dict[str, str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["method", "seeds", *(key + end for _, key, _ in _COLUMNS for end in ("", "_low", "_high"))])
    for arm, row in estimates.items():
        name = f"'{arm}" if arm[0] in "=+-@" else arm  # A spreadsheet would read such a file's name as a formula.
        writer.writerow([name, seeds[arm], *(value for estimate in row.values() for value in estimate or ("",) * 3)])
    return text.getvalue()


def _curve(arm: str, trials: list[Trial], expert: dict[str, Any]) -> plots.Curve:
    runs = [trial.folder.read_columns(trial.folder.validation) for trial in trials]
    count = min(len(run.get("round", ())) for run in runs)
    keys = [key for key in ("env_steps", "labels", "return", "success") if count and None not in runs[0][key]]
    estimates = {key: bootstrap([run[key][:count] for run in runs]) for key in keys}
    bands = {key: (estimate.low, estimate.high) for key, estimate in estimates.items()}
    return plots.Curve(arm, {key: estimate.mean.tolist() for key, estimate in estimates.items()}, expert, bands)
