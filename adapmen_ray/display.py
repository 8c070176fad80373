"""Show progress bars and tables. Bars go to a terminal, other progress to the log, and results to standard output."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from adapmen_ray.experts.cost_notice import duration
from adapmen_ray.findings import Finding
from adapmen_ray.runs import tables
from adapmen_ray.verdict import wording
from adapmen_ray.verdict.requirements import MET

logger = logging.getLogger(__name__)

_LOG_SECONDS = 10
_UNMET_STATUS = 3


@contextlib.contextmanager
def working(title: str) -> Iterator[None]:
    """Show a spinner and a clock during work that has no count, and erase them afterwards."""
    console = Console(stderr=True, markup=False, highlight=False)
    columns = progress.TextColumn(title), progress.SpinnerColumn(), progress.TimeElapsedColumn()
    spinner = progress.Progress(*columns, console=console, transient=True, refresh_per_second=4)
    spinner.add_task("", total=None)
    with spinner if console.is_terminal else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def progress_bar(title: str, total: int, done_before: int = 0) -> Iterator[Callable[..., None]]:
    """Show a progress bar, or without a terminal a line now and then. Yield update(completed, status, seconds_left).

    Unless it is given, the time left follows from the count so far. NaN means that it is not known yet.
    """
    console = Console(stderr=True, markup=False, highlight=False)
    bar = progress.Progress(
        progress.TextColumn(title),
        progress.SpinnerColumn(),
        progress.BarColumn(bar_width=None),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TextColumn("{task.fields[left]}"),
        console=console,
        disable=not console.is_terminal or not total,
        refresh_per_second=4,
    )
    task = bar.add_task("", total=total, completed=done_before, left="")
    started = logged = time.monotonic()

    def update(completed: int, status: str = "", seconds_left: float | None = None) -> None:
        nonlocal logged
        now = time.monotonic()
        if seconds_left is None:
            seconds_left = (now - started) * max(total - completed, 0) / (completed - done_before or math.nan)
        left = f"{duration(seconds_left)} left" if math.isfinite(seconds_left) else ""
        bar.update(task, completed=completed, description=status, left=left)
        if not console.is_terminal and completed > done_before and (now - logged > _LOG_SECONDS or completed >= total):
            logged, parts = now, (f"{title} {completed:,}/{total:,}", status, left)
            logger.info("%s", "  ".join(filter(None, parts)))

    with contextlib.nullcontext() if bar.disable else bar:
        yield update


def number(value: float | None, style: str) -> str:
    return format(value, style) if value is not None and math.isfinite(value) else "-"


def print_findings(found: Iterable[Finding]) -> None:
    """Repeat the findings after the results, since the lines that first showed them may have scrolled away."""
    if lines := [f"  [{finding.code}] {finding.message}" for finding in found]:
        sys.stdout.flush()
        count = f"{len(lines)} warnings" if len(lines) > 1 else "1 warning"
        logger.info("%s, which docs/checks.md explains:\n%s", count, "\n".join(lines))


def print_verdict(result: dict[str, Any], run: Path, changes: str = "") -> None:
    """Print the verdict of a summary, if it has one. `changes` are the settings in which the test differed."""
    if result.get("verdict"):
        print(f"Verdict: {result['verdict']}.")
    if assessment := result.get("assessment"):
        print(*wording.sentences(assessment, run, changes), sep="\n")
        for table in wording.tables(assessment):
            print_table(*table)


def exit_status(result: dict[str, Any]) -> int:
    return 0 if result.get("verdict") in (None, MET) else _UNMET_STATUS


def print_scores(scores: dict[str, dict[str, Any]]) -> None:
    played = {name.capitalize(): metrics for name, metrics in scores.items() if metrics["episodes"]}
    if played:
        print_table(["On the test episodes", *played], tables.score_rows(list(played.values())))


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Print a table. One that is too wide for the screen is printed in parts, each with the first column."""
    console, columns = Console(markup=False, highlight=False), list(zip(header, *rows, strict=True))
    names, *others = columns
    parts: list[list[tuple[str, ...]]] = [[]]
    for column in others:
        if parts[-1] and sum(map(_width_of, (names, *parts[-1], column))) > console.width:
            parts.append([])
        parts[-1].append(column)
    for part in parts:
        titles, *lines = zip(names, *part, strict=True)
        table = Table(box=box.SIMPLE_HEAD)
        for index, title in enumerate(titles):
            table.add_column(title, justify="right" if index else "left", overflow="fold")
        for line in lines:
            table.add_row(*line)
        console.print(table)


def _width_of(column: tuple[str, ...]) -> int:
    return max(map(len, column)) + 4
