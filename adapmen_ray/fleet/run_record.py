"""Keep what a run has done: in memory, and in its folder and its tracker where it has them."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.fleet.evaluation.expert_test import Played
from adapmen_ray.fleet.learner_actor import RoundResult
from adapmen_ray.fleet.metrics import RunMetrics
from adapmen_ray.runs.journal import Journal
from adapmen_ray.runs.trackers import Tracker
from adapmen_ray.runs.warnings_file import write_warnings
from adapmen_ray.runs.writer import RunWriter
from adapmen_ray.students.architecture import StudentModel

Points = list[dict[str, Any]]  # Those of the learning curve.


class RunRecord:
    """A run with no folder has no writer and no journal. Saving then does nothing."""

    def __init__(self, out: Path | None, resume: bool, findings: Findings, checks: bool) -> None:
        self.writer = writer = RunWriter(out, resume) if out else None
        self.folder = writer.folder if writer else None
        self.journal = Journal(writer.folder.journal) if writer else None
        self.history = RunMetrics(writer.rounds[-1] if writer and writer.rounds else None)
        self.tracker: Tracker | None = None
        self._findings, self._checks = findings, checks
        self._saved_findings: tuple[Finding, ...] | None = None
        self._unsaved: Callable[[], StudentModel] | None = None  # It gives the newest student, until that is on disk.

    def add_round(self, result: RoundResult, student: Callable[[], StudentModel]) -> None:
        self.history.add(result)
        self._unsaved = student
        if self.writer:
            self.writer.add_round(self.history.latest, result.gap_counts)
        self.save_findings()

    def track_round(self, points: Points) -> None:
        if self.tracker:
            self.tracker.add_round(self.history.latest)
            self.tracker.add_points(points)

    def save_findings(self) -> None:
        if self.folder and self._checks and (found := self._findings.found) != self._saved_findings:
            write_warnings(self.folder, found)
            self._saved_findings = found

    def save_student(self, student: StudentModel, points: Points) -> None:
        if self.writer:
            self.writer.save_curves(points)
            self.writer.save_student(student)
        self._unsaved = None

    def save_newest_student(self, points: Callable[[], Points]) -> None:
        """Save the student of the last round, if that has not been done and it can still be had."""
        unsaved, self._unsaved = self._unsaved, None
        if self.writer and unsaved:
            with contextlib.suppress(AdapMenError):  # Whatever ended the run matters more.
                self.save_student(unsaved(), points())

    def save_test(self, summary: dict[str, Any], points: Points, played: Played, first_seed: int) -> None:
        if self.tracker:
            self.tracker.add_points(points)
            self.tracker.add_summary(summary)
        if self.writer:
            self.writer.save_curves(points)
            self.writer.save_test_episodes(played, first_seed)
        self.save_summary(summary)

    def save_summary(self, summary: dict[str, Any]) -> None:
        summary["warnings"] = self._findings.records()
        self.save_findings()
        if self.writer:
            self.writer.save_summary(summary)

    def close(self, is_finished: Callable[[], bool]) -> None:
        if self.tracker:
            self.tracker.close(is_finished=is_finished())
        if self.journal:
            self.journal.remove_if_empty()
        if self.writer:
            self.writer.close()
