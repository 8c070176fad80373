"""Write one table and one page for the finished runs, with bootstrap intervals over seeds."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray import registry
from adapmen_ray.comparison.plan import Trial
from adapmen_ray.core.messages import UNEXPLAINED
from adapmen_ray.envs.evaluation import Scores
from adapmen_ray.findings import Finding
from adapmen_ray.runs import plots
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.runs.report import image_url, write_page
from adapmen_ray.runs.tables import successes_differ, with_milliseconds
from adapmen_ray.verdict.wording import without_rounding_to_ends

_RESAMPLES = 10_000
# Programs read table.csv by position, so these come first in it, and newer columns follow.
_FIRST_IN_CSV: tuple[str, ...] = ("return", "success", "cost", "labels", "expert_queries", "takeovers")
_FIRST_IN_CSV += ("training_off_road", "wall_seconds")
_LAST_IN_CSV = ("success_once",)
_SHARE = ".2f"
# The title, the key in a run's summary or its student's scores, and the format.
_COLUMNS = (
    ("Return", "return", ",.0f"),
    ("Success", "success", _SHARE),
    ("Success on any step", "success_once", _SHARE),
    ("Cost", "cost", ",.1f"),
    ("Labels", "labels", ",.0f"),
    ("Queries", "expert_queries", ",.0f"),
    ("Takeovers", "takeovers", ",.0f"),
    ("Crashes in training", "training_crashes", ",.1f"),
    *((each.comparison_title, each.summary_key, ",.1f") for each in registry.measures() if each.comparison_title),
    ("Seconds", "wall_seconds", ",.0f"),
    ("An action, ms", "action_ms", ",.3f"),
)


class Estimate(NamedTuple):
    """An Estimate is a mean over seeds, with its interval."""

    mean: Any
    low: Any
    high: Any


def bootstrap(values: Sequence[Any]) -> Estimate:
    """Return the mean over the first axis, and its 95% percentile interval."""
    array = np.array(values, float)
    means = array[np.random.default_rng(0).integers(len(array), size=(_RESAMPLES, len(array)))].mean(1)
    return Estimate(array.mean(0), *np.quantile(means, [0.025, 0.975], axis=0))


def write_results(trials: list[Trial], out: Path) -> list[list[str]]:
    """Write table.md, table.csv and report.html, and return the table with its header first."""
    arms: dict[str, list[Trial]] = {}
    for trial in trials:
        arms.setdefault(trial.arm, []).append(trial)
    summaries = {arm: [trial.folder.read_summary() or {} for trial in runs] for arm, runs in arms.items()}
    experts = {arm: each[0]["expert"] for arm, each in summaries.items()}
    runs = {arm: [_flat(summary) for summary in each] for arm, each in summaries.items()}
    for name, group in _expert_groups(arms, experts).items():
        # Only some runs play the expert's test episodes, and the others take their scores.
        tested = [run for arm in group for run in runs[arm] if run.get("expert_test_queries")]
        milliseconds = np.mean([run["expert_action_ms"] for run in tested]) if tested else None
        runs[name] = [experts[group[0]] | {"action_ms": milliseconds}]
    estimates = {arm: {key: _estimate(each, key) for _, key, _ in _COLUMNS} for arm, each in runs.items()}
    seeds = {arm: str(len(arms[arm])) if arm in arms else "" for arm in runs}
    shown = [column for column in _COLUMNS if any(row[column[1]] for row in estimates.values())]
    if not any(successes_differ(run) for each in runs.values() for run in each):
        shown = [column for column in shown if column[1] != "success_once"]
    table = [["Method", "Seeds", *(title for title, _, _ in shown)]]
    if any(summary.get(UNEXPLAINED) for each in summaries.values() for summary in each):
        table[0] = [title.replace("Crashes", "Terminated") for title in table[0]]
    table += [[arm, seeds[arm], *(_cell(row[key], style) for _, key, style in shown)] for arm, row in estimates.items()]
    write_atomically(out / "table.md", _markdown(table).encode())
    write_atomically(out / "table.csv", _csv(estimates, seeds).encode())
    with plots.styled():
        curves = image_url(plots.learning_curves([_curve(arm, each, experts[arm]) for arm, each in arms.items()]))
        by_budget = image_url(plots.final_results(_final_points(arms, estimates), experts[trials[0].arm]))
    named = {
        key: list(dict.fromkeys(getattr(trial.job.settings, key) for trial in trials)) for key in ("env", "expert")
    }
    write_page(
        "comparison",
        out / "report.html",
        settings=trials[0].job.settings,
        warnings=[(_in_brief(entries), each.code, each.message) for each, entries in findings_of(trials).items()],
        table=table,
        curves=curves,
        by_budget=by_budget,
        **named,
    )
    return table


def findings_of(trials: list[Trial]) -> dict[Finding, list[str]]:
    """Map each finding of the finished runs to the entries that had it."""
    first: dict[tuple[str, str], Finding] = {}
    entries: dict[Finding, list[str]] = {}
    for trial in trials:
        for record in (trial.folder.read_summary() or {}).get("warnings", ()):
            finding = Finding(record["code"], record["message"])
            arms = entries.setdefault(first.setdefault(finding.identity, finding), [])
            arms += [] if trial.arm in arms else [trial.arm]
    return entries


def _expert_groups(arms: dict[str, list[Trial]], scores: dict[str, Scores]) -> dict[str, list[str]]:
    """Map the name of each expert's row to the entries that the expert taught."""
    groups: dict[str, list[str]] = {}
    for arm, trials in arms.items():
        if scores[arm]["episodes"]:
            groups.setdefault(trials[0].expert_test, []).append(arm)
    if list(groups.values()) == [list(arms)]:
        return {"expert": list(arms)}
    return {f"expert of {_in_brief(group)}": group for group in groups.values()}


def _in_brief(entries: list[str]) -> str:
    return "; ".join(entries) if len(entries) < 3 else f"{entries[0]} and {len(entries) - 1} more"


def _flat(summary: dict[str, Any]) -> dict[str, Any]:
    timed = with_milliseconds(summary)
    return timed | summary["student"] | {"action_ms": timed["student_action_ms"]}


def _final_points(
    arms: dict[str, list[Trial]], estimates: dict[str, dict[str, Any]]
) -> dict[str, list[dict[str, Any]]]:
    """Group the estimates into the plot's lines. Entries that differ only in their query budget share a line."""
    lines: dict[str, list[dict[str, Any]]] = {}
    for arm in arms:
        name = " ".join(word for word in arm.split() if not word.startswith("query_budget="))
        lines.setdefault(name, []).append(estimates[arm])
    return lines


def _estimate(runs: list[dict[str, Any]], key: str) -> Estimate | None:
    values = [run[key] for run in runs if run.get(key) is not None]
    return bootstrap(values) if values else None


def _cell(estimate: Estimate | None, style: str) -> str:
    if estimate is None:
        return "-"
    if style == _SHARE:
        style = f".{without_rounding_to_ends(float(estimate.mean), 2)}f"
    mean, low, high = (format(value, style) for value in estimate)
    return mean if low == high else f"{mean} [{low}, {high}]"


def _markdown(table: list[list[str]]) -> str:
    header, *rows = table
    rows = [[re.sub(r"([\\`*|<\[&])", r"\\\1", arm), *cells] for arm, *cells in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] + ["--:"] * (len(header) - 1), *rows))


def _csv(estimates: dict[str, dict[str, Estimate | None]], seeds: dict[str, str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    keys = dict.fromkeys([*_FIRST_IN_CSV, *(key for _, key, _ in _COLUMNS if key not in _LAST_IN_CSV), *_LAST_IN_CSV])
    writer.writerow(["method", "seeds", *(key + end for key in keys for end in ("", "_low", "_high"))])
    for arm, row in estimates.items():
        name = f"'{arm}" if arm[0] in "=+-@" else arm  # A spreadsheet would read such a file's name as a formula.
        writer.writerow([name, seeds[arm], *(value for key in keys for value in row[key] or ("",) * 3)])
    return text.getvalue()


def _curve(arm: str, trials: list[Trial], expert: dict[str, Any]) -> plots.Curve:
    runs = [trial.folder.read_columns(trial.folder.validation) for trial in trials]
    count = min(len(run.get("round", ())) for run in runs)
    keys = [key for key in plots.CURVE_KEYS if count and all(None not in run.get(key, [None]) for run in runs)]
    estimates = {key: bootstrap([[*run[key][: count - 1], run[key][-1]] for run in runs]) for key in keys}
    bands = {key: (estimate.low, estimate.high) for key, estimate in estimates.items()}
    return plots.Curve(arm, {key: estimate.mean.tolist() for key, estimate in estimates.items()}, expert, bands)
