"""Tell which files of a run folder are damaged."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.episode_table import read_episode_table
from adapmen_ray.runs.files import DamagedFileError, reading
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.labels import read_table
from adapmen_ray.runs.student_file import read_student

_COUNTS = ("round", "env_steps", "expert_queries", "takeovers", "labels", "episodes")


def damage_in(read: Callable[..., Any], *arguments: Any) -> DamagedFileError | None:
    try:
        read(*arguments)
    except DamagedFileError as error:
        return error
    return None


def damaged_results(folder: RunFolder) -> Iterator[Path]:
    """Yield each damaged file that the run can rebuild or do without."""
    readers: dict[Path, Callable[[Path], Any]] = {
        folder.recipe: lambda _: folder.read_recipe(),
        folder.summary: lambda _: folder.read_summary(),
        folder.metrics: partial(_read_curve, [*_COUNTS, "p"]),
        folder.gaps: partial(_read_curve, ["up_to", "first", "last"]),
        folder.validation: partial(_read_curve, ["round", "env_steps", "return"]),
        folder.student: read_student,
        folder.first_student: read_student,
        folder.checkpoint: checkpoints.read,
        folder.previous_checkpoint: checkpoints.read,
        folder.test_episodes: read_episode_table,
        folder.clip: _read_clip,
        folder.report: _read_report,
    }
    return (path for path, read in readers.items() if path.is_dir() or (path.exists() and damage_in(read, path)))


def _read_curve(names: list[str], path: Path) -> None:
    with reading(path):
        read_table(path).select(names)


def _read_clip(path: Path) -> None:
    data = path.read_bytes()
    if data[8:12] != b"WEBP" or int.from_bytes(data[4:8], "little") + 8 != len(data):
        raise DamagedFileError


def _read_report(path: Path) -> None:
    if not path.read_bytes().rstrip().endswith(b"</html>"):
        raise DamagedFileError


def has_lost_its_marker(folder: RunFolder) -> bool:
    """Say whether the folder is plainly a run's, although its `format.json` does not say so."""
    is_a_run = folder.labels.is_dir() and (folder.recipe.exists() or folder.checkpoint.exists())
    return is_a_run and damage_in(folder.read_version) is not None


def has_lost_its_settings(folder: RunFolder) -> bool:
    """Say whether `config.yaml` is lost and has a whole copy. A mistake in editing it is for the user to correct."""
    if not folder.config_copy.is_file():
        return False
    own, copied = (path.read_bytes() if path.is_file() else b"" for path in (folder.config, folder.config_copy))
    looks_edited = b"\0" not in own and bool(set(own.splitlines()) & set(copied.splitlines()))
    is_lost = folder.config_is_cut_short or not (looks_edited or _has_settings(folder, folder.config))
    return is_lost and _has_settings(folder, folder.config_copy)


def _has_settings(folder: RunFolder, file: Path) -> bool:
    try:
        folder.read_settings(source=file)
    except AdapMenError:
        return False
    return True
