"""Before a run resumes, set its damaged files aside and rebuild what the other files still know."""

import logging
import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray import findings, migrations
from adapmen_ray.core.messages import ALL_TIMED_PARTS, DERIVED_LABELS, SampleBatch
from adapmen_ray.core.threshold import Threshold
from adapmen_ray.fleet.learner_actor import RoundResult
from adapmen_ray.fleet.metrics import TOTALS, RunMetrics
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.damage import damage_in, damaged_results, has_lost_its_marker, has_lost_its_settings
from adapmen_ray.runs.files import check_writable, write_atomically, write_json, write_record
from adapmen_ray.runs.folder import FORMAT, RunFolder
from adapmen_ray.runs.journal import Journal
from adapmen_ray.runs.label_log import LOST_LABELS, LabelLog
from adapmen_ray.runs.queries_file import read_spent, write_spent
from adapmen_ray.runs.student_file import FILE_NAME
from adapmen_ray.runs.warnings_file import read_warnings, write_warnings
from adapmen_ray.runs.writer import locked, numbered_paths, write_gaps, write_rows

logger = logging.getLogger(__name__)

Totals = dict[str, int]
_MOST_NAMED = 5
_ALL_PARTS = (*ALL_TIMED_PARTS, "learning", "learner_transport", "learner_waiting")


def repaired(path: Path) -> RunFolder:
    """Open a run folder, and mend it if it is damaged. A whole one is only read."""
    folder = RunFolder(path)
    if not has_lost_its_marker(folder):
        RunFolder.open(path)
    with locked(path):
        if has_lost_its_marker(folder):
            _set_aside(folder, folder.marker)
            written = b"".join(file.read_bytes() for file in (folder.config_copy, folder.config) if file.is_file())
            write_record(folder.marker, (FORMAT[0], migrations.run_version(written)))
        if has_lost_its_settings(folder):
            _set_aside(folder, folder.config)
            logger.info("The run goes on with the settings in %s.", folder.config_copy)
            write_atomically(folder.config, folder.config_copy.read_bytes())
        if folder.config.exists():
            _Repair(folder).run()
    return folder


def _set_aside(folder: RunFolder, path: Path) -> None:
    """Name a lost file, and move what is left of it into the folder of damaged ones. Nothing is ever deleted."""
    if not path.exists():
        logger.info("%s is missing.", path)
        return
    check_writable(folder.path, path.parent)
    place = next(each for each in numbered_paths(folder.damaged / path.relative_to(folder.path)) if not each.exists())
    place.parent.mkdir(parents=True, exist_ok=True)
    logger.info("%s is damaged, and was moved to %s.", path, path.rename(place))


class _Repair:
    """This mends one folder. The label log is the record from which the rest follows, so it goes first."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._settings, self._log = folder, folder.read_settings(), LabelLog(folder.labels)

    def run(self) -> None:
        folder = self._folder
        for path in list(damaged_results(folder)):
            _set_aside(folder, path)
        if not folder.labels.exists():
            check_writable(folder.path)
            folder.labels.mkdir()
        if damage_in(self._log.lost_rounds):
            _set_aside(folder, self._log.lost_rounds_file)
        self._summary, self._rows = folder.read_summary(), folder.read_rows(folder.metrics)
        self._saved = checkpoints.counts_in(folder)
        self._mend_count_of_queries()
        self._mend_labels()
        self._mend_journal()
        self._rebuild_curves()
        self._replace_first_student()

    def _report(self, code: str, message: str) -> None:
        """Report a loss, and write it down at once, since the next repair will not see it."""
        folder, finding = self._folder, findings.Finding(code, message, lasting=True)
        findings.report(finding)
        write_warnings(folder, [*read_warnings(folder), finding])
        if self._summary:
            self._summary["warnings"] = [*self._summary.get("warnings", []), {"code": code, "message": message}]
            write_json(folder.summary, self._summary)
            folder.report.unlink(missing_ok=True)

    def _mend_count_of_queries(self) -> None:
        file, summary = self._folder.queries, self._summary or {}
        is_needed = file.exists() or (self._settings.most_queries and self._log.rounds())
        if not (is_needed and damage_in(read_spent, file)):
            return
        _set_aside(self._folder, file)
        lost = summary.get("lost_queries", 0)
        write_spent(file, summary.get("expert_queries", 0) + lost, lost)
        if not self._summary:
            self._report(
                "query-count-lost",
                f"{file} was lost. The budget still counts every stored answer, but not the queries that were cut off "
                "by an earlier fault. If there were any, lower query_budget by that many.",
            )

    def _keep_grants_spent(self) -> None:
        """Keep the budget hard, when the file that says how much of a grant was used is lost."""
        if (file := self._folder.queries).exists():
            write_spent(file, read_spent(file)[0], None)

    def _mend_labels(self) -> None:
        folder, log = self._folder, self._log
        known = {totals["round"]: totals for totals in (*self._saved, *self._rows)}
        # An answer in the journal names the round whose student was acting, which shows that this round was stored.
        last = max([log.rounds(), *known, Journal(folder.journal).newest_version()])
        suspects = [number for number in range(1, last + 1) if damage_in(log.read, number)]
        if lost := [number for number in suspects if damage_in(partial(log.read, whole=False), number)]:
            self._stand_in_for(lost, known, last)
        side_files: list[Path] = []
        for number in suspects:  # Their files of history and of derived labels may be damaged too.
            while (error := damage_in(log.read, number)) and error.path not in (log.file(number), *side_files):
                _set_aside(folder, error.path)
                log.do_without(error.path)
                side_files.append(error.path)
        if side_files:
            self._report(
                "labels-lost",
                f"{_named(side_files)} could not be read. Those steps and derived labels are lost wherever the learner "
                "has to repeat their rounds.",
            )

    def _stand_in_for(self, lost: list[int], known: dict[int, Totals], last: int) -> None:
        """Note what the lost rounds had counted, which is the part of the known totals that no other round explains."""
        log, noted = self._log, {}
        totals, unexplained = dict.fromkeys(TOTALS, 0), list[int]()
        for number in range(1, last + 1):
            if number in lost:
                noted[number] = dict.fromkeys(TOTALS, 0)
                unexplained.append(number)
            else:
                counts = _counts_of(log.read(number, whole=False))
                totals = {name: totals[name] + counts[name] for name in TOTALS}
            if number in known:
                if unexplained:
                    noted[unexplained[0]] = {name: max(known[number][name] - totals[name], 0) for name in TOTALS}
                totals, unexplained = {name: known[number][name] for name in TOTALS}, []
        if unexplained:
            self._keep_grants_spent()
        while last in unexplained:  # Nothing rests on these rounds, so the run simply goes on from before them.
            del noted[last]
            last -= 1
        log.note_lost_rounds(noted)
        for file in filter(Path.exists, map(log.file, lost)):
            _set_aside(self._folder, file)
        count = "Those" if unexplained else f"Those {sum(each['labels'] for each in noted.values()):,}"
        self._report(
            "labels-lost",
            f"{_named(map(log.file, lost))} could not be read. {count} labels are no longer on disk, and the run goes "
            f"on with all the others. What was left of them is in {self._folder.damaged}.",
        )

    def _mend_journal(self) -> None:
        journal = Journal(self._folder.journal)
        if not (whole_parts := journal.damaged_files()):
            return
        self._keep_grants_spent()
        for file, whole_part in whole_parts.items():
            _set_aside(self._folder, file)
            if whole_part:
                write_atomically(file, whole_part)
        self._report(
            "labels-lost",
            f"{_named(whole_parts)} could not be read to the end. The answers from there on are lost, and the run goes "
            "on with all the others.",
        )

    def _rebuild_curves(self) -> None:
        """Rebuild the metrics as far as other files have got. The learner records the rounds that it repeats."""
        folder, rows = self._folder, self._rows
        reached = [each["round"] for each in (*self._saved, *rows, *folder.read_rows(folder.validation))]
        last = self._log.rounds() if self._summary and not rows else min(max(reached, default=0), self._log.rounds())
        recorded = rows[-1]["round"] if rows else 0
        if last <= recorded and (folder.gaps.exists() or not rows):
            return
        metrics, threshold = RunMetrics(rows[-1] if rows else None), Threshold(self._settings.threshold, 0)
        histograms: dict[str, np.ndarray] = {}
        for number in range(1, last + 1):
            threshold.observe([batch := self._log.read(number)])
            if threshold.gap_counts.any():
                histograms = {"first": threshold.gap_counts} | histograms | {"last": threshold.gap_counts}
            if number > recorded:
                rows.append(self._row_of(metrics, number, batch, threshold.delta))
        if last > recorded:
            logger.info("The metrics of rounds %d to %d were rebuilt, without p and the losses.", recorded + 1, last)
            write_rows(folder.metrics, rows)
        if histograms and not folder.gaps.exists():
            write_gaps(folder.gaps, histograms)

    def _row_of(self, metrics: RunMetrics, number: int, batch: SampleBatch, delta: float) -> dict[str, Any]:
        before = metrics.latest
        values: dict[str, Any] = {name: before[name] + count for name, count in _counts_of(batch).items()}
        values |= {"round": number, "delta": delta, "policy_lag": number - 1 - batch.version}
        values |= dict.fromkeys(("epsilon_b", "p", "loss"), math.nan)
        values |= {f"seconds_{name}": batch.seconds.get(name, 0.0) for name in _ALL_PARTS}
        derived = {DERIVED_LABELS: len(batch.derived["action"])} if batch.derived else {}
        metrics.add(RoundResult(values, batch.sums | derived, batch.episodes, batch.gap_counts, None, False))  # type: ignore[arg-type]
        # An actor's seconds include its waiting, so they add up to about the time on the clock.
        seconds = sum(batch.seconds.values()) / max(self._settings.actors, 1)
        metrics.latest["wall_seconds"] = before.get("wall_seconds", 0) + seconds
        return metrics.latest

    def _replace_first_student(self) -> None:
        """Let the run's own student stand in, if `student.init` and its copy are both gone. It has the same network."""
        folder, init = self._folder, self._settings.student.init
        if not init or folder.first_student.exists() or not folder.student.exists():
            return
        if not ((source := Path(init).expanduser()).is_file() or (source / FILE_NAME).is_file()):
            logger.info("student.init=%s is gone, so the run's own student takes its place.", init)
            write_atomically(folder.first_student, folder.student.read_bytes())


def _counts_of(batch: SampleBatch) -> Totals:
    labels = len(batch.labels.get("action", ())) + int(batch.sums.get(LOST_LABELS, 0))
    return dict(zip(TOTALS, (batch.steps, batch.queries, batch.takeovers, labels), strict=True))


def _named(files: Iterable[Path | str]) -> str:
    names = list(map(str, files))
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
