"""This module knows the layout of a run folder, and reads one."""

from functools import partial
from numbers import Real
from operator import attrgetter
from pathlib import Path
from typing import Any

from adapmen_ray import migrations
from adapmen_ray.errors import AdapMenError
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.recipe import GateDescription, Request
from adapmen_ray.runs import student_file
from adapmen_ray.runs.files import REPAIR, open_record, read_json, reading
from adapmen_ray.runs.label_log import DERIVED_FOLDER
from adapmen_ray.runs.labels import read_table
from adapmen_ray.settings.schema import RESOLVED_KEYS
from adapmen_ray.settings.sources import fields, from_words, with_values
from adapmen_ray.students.architecture import StudentModel

FORMAT = ("adapmen-run", 3)
RECIPE_FORMAT = ("adapmen-recipe", 1)
_SUMMARY_TYPES = {"env_steps": Real, "expert_queries": Real, "labels": Real, "student": dict, "expert": dict}


class RunFolder:
    """These are the paths in a run folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.marker = path / "format.json"
        self.config = path / "config.yaml"
        self.config_copy = path / "config-copy.yaml"
        self.recipe = path / "recipe.json"
        self.summary = path / "summary.json"
        self.warnings = path / "warnings.json"
        self.metrics = path / "metrics.parquet"
        self.validation = path / "validation.parquet"
        self.gaps = path / "gaps.parquet"
        self.queries = path / "queries.json"
        self.expert_test = path / "expert-test.json"
        self.expert_validation = path / "expert-validation.json"
        self.test_episodes = path / "test-episodes.parquet"
        self.worst_outcomes = path / "worst-outcomes.json"
        self.labels = path / "labels"
        self.derived_labels = path / DERIVED_FOLDER
        self.journal = path / "answer-journal"
        self.student = path / student_file.FILE_NAME
        self.first_student = path / "first-student.safetensors"
        self.checkpoint = path / "checkpoint.safetensors"
        self.previous_checkpoint = path / "checkpoint-previous.safetensors"
        self.tensorboard = path / "tensorboard"
        self.clip = path / "clip.webp"
        self.report = path / "report.html"
        self.damaged = path / "damaged"

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        folder = cls(path)
        if not folder.marker.is_file():
            raise AdapMenError(f"{path} is not a run folder. Give the folder that `adapmen train` wrote.")
        folder.read_version()
        return folder

    def read_version(self) -> int:
        with open_record(self.marker, FORMAT) as record:
            return record["version"]

    def entries(self) -> list[Path]:
        return [entry for entry in vars(self).values() if entry != self.path]

    @property
    def config_is_cut_short(self) -> bool:
        """Say whether `config.yaml` is only the start of its copy. It would load, with defaults for the rest."""
        if not (self.config.is_file() and self.config_copy.is_file()):
            return False
        own, copied = (path.read_bytes().rstrip() for path in (self.config, self.config_copy))
        return own != copied and copied.startswith(own)

    def read_settings(self, *changes: str, source: Path | None = None) -> RunSettings:
        if source is None and self.config_is_cut_short:
            raise AdapMenError(f"{self.config} is cut short. {REPAIR}")
        upgraded = partial(migrations.run_settings, self.read_version())
        return from_words([str(source or self.config), *changes], RunSettings, upgraded)

    def read_recipe(self) -> tuple[frozenset[str], GateDescription | None]:
        """Return the names of the settings that the user gave, and the gate if the run has recorded it."""
        if not self.recipe.exists():  # Any setting that is neither derived nor at its default must have been given.
            stored, derived = self.read_settings(), {"steps", "store", *RESOLVED_KEYS}
            changed = (key for key, field in fields(RunSettings) if attrgetter(key)(stored) != field.default)
            return frozenset(changed) - derived, None
        with open_record(self.recipe, RECIPE_FORMAT) as record:
            return frozenset(map(str, record["given"])), GateDescription(*map(record.get, GateDescription._fields))

    def request_to_resume(self, *changes: str) -> Request:
        """Return the run's settings with these changes, which then count as given."""
        stored, settings = self.read_settings(), self.read_settings(*changes)
        (given, gate), named = self.read_recipe(), {word.partition("=")[0] for word in changes}
        values = {key: attrgetter(key)(settings) for key, _ in fields(RunSettings)}
        given |= {key for key, value in values.items() if key in named or value != attrgetter(key)(stored)}
        given -= {key for key in RESOLVED_KEYS if values[key] is None}
        if settings.query_budget and "query_budget" in named and "label_budget" not in given:  # It is a preset's.
            settings = with_values(settings, {"label_budget": None})
        return Request(settings, given, stored, gate and gate.gate == "surrogate")

    def read_student_if_whole(self) -> StudentModel | None:
        try:
            return student_file.read_student(self.student)
        except AdapMenError:
            return None

    def read_summary(self) -> dict[str, Any] | None:
        """Return the summary, or None until the run has finished."""
        if not self.summary.exists():
            return None
        with reading(self.summary):
            summary = read_json(self.summary)
            if not all(isinstance(summary[key], kind) for key, kind in _SUMMARY_TYPES.items()):
                raise TypeError("a count or a score has the wrong type")
            return summary

    def read_rows(self, file: Path) -> list[dict[str, Any]]:
        return read_table(file).to_pylist() if file.exists() else []

    def read_columns(self, file: Path) -> dict[str, list[Any]]:
        return read_table(file).to_pydict() if file.exists() else {}
