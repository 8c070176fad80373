"""The layout of a run folder, and reading one."""

from pathlib import Path
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.runs import student_file
from adapmen_ray.runs.files import check_format, read_json
from adapmen_ray.settings.schema import VALUES_BEFORE_THEY_EXISTED
from adapmen_ray.settings.sources import from_words

FORMAT = ("adapmen-run", 1)


class RunFolder:
    """The paths in a run folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.marker = path / "format.json"
        self.config = path / "config.yaml"
        self.summary = path / "summary.json"
        self.metrics = path / "metrics.parquet"
        self.validation = path / "validation.parquet"
        self.gaps = path / "gaps.parquet"
        self.queries = path / "queries.json"
        self.labels = path / "labels"
        self.student = path / student_file.FILE_NAME
        self.first_student = path / "first-student.safetensors"
        self.checkpoint = path / "checkpoint.safetensors"
        self.previous_checkpoint = path / "checkpoint-previous.safetensors"
        self.tensorboard = path / "tensorboard"
        self.clip = path / "clip.webp"
        self.report = path / "report.html"

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        folder = cls(path)
        if not folder.marker.is_file():
            raise AdapMenError(f"{path} is not a run folder. Give the folder that `adapmen train` wrote.")
        check_format(path, read_json(folder.marker), *FORMAT)
        return folder

    def entries(self) -> list[Path]:
        return [entry for entry in vars(self).values() if entry != self.path]

    def read_settings(self, *changes: str) -> RunSettings:
        return from_words([str(self.config), *changes], RunSettings, defaults=VALUES_BEFORE_THEY_EXISTED)

    def read_summary(self) -> dict[str, Any] | None:
        """None until the run has finished."""
        return read_json(self.summary) if self.summary.exists() else None

    def read_columns(self, file: Path) -> dict[str, list[Any]]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            return pq.read_table(file).to_pydict() if file.exists() else {}
        except (OSError, pa.ArrowException) as error:
            raise AdapMenError(f"Cannot read {file}: {error}. Copy it again.") from None
