"""Tell whether each file of a run folder is whole, and move a damaged one out of the way."""

import itertools
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.episode_table import read_episode_table
from adapmen_ray.runs.files import NewerFormatError, check_writable
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.student_file import read_student

Reader = Callable[[], Any]  # It raises an AdapMenError if its file is damaged.
_COUNTS = ("round", "env_steps", "expert_queries", "labels")


def is_damaged(path: Path, read: Reader) -> bool:
    """Say whether the file is there and cannot be read. One that is forbidden, or of a newer format, is an error."""
    if not path.exists():
        return False
    if not os.access(path, os.R_OK):
        raise AdapMenError(f"Cannot read {path}: Permission denied. Change its permissions, or run as its owner.")
    try:
        read()
    except NewerFormatError:
        raise
    except AdapMenError:
        return True
    return False


def set_aside(folder: RunFolder, path: Path) -> Path:
    """Move a file into the folder of damaged ones, and return its new path. Nothing is ever deleted."""
    check_writable(folder.path, path.parent)
    place = folder.damaged / path.relative_to(folder.path)
    names = itertools.chain([place], (place.with_name(f"{place.name}.{count}") for count in itertools.count(2)))
    place.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(next(name for name in names if not name.exists()))


def damaged_results(folder: RunFolder) -> Iterator[tuple[Path, str]]:
    """Yield each damaged file that the run can do without, and the words that say what follows from its loss."""
    relearnt = "The learner goes back further, and repeats the rounds since."
    table = partial(_read_table, folder)
    files: list[tuple[Path, Callable[[Path], Any], str]] = [
        (folder.recipe, lambda _: folder.read_recipe(), "A setting at its default now counts as not given."),
        (folder.summary, lambda _: folder.read_summary(), "The test is played again."),
        (folder.metrics, partial(table, (*_COUNTS, "takeovers", "episodes", "p")), "It is rebuilt from the labels."),
        (folder.gaps, partial(table, ("up_to", "first", "last")), "It is rebuilt from the labels."),
        (folder.validation, partial(table, ("round", "env_steps", "return")), "The learning curve starts anew."),
        (folder.student, read_student, "It is rebuilt from the learner's state."),
        (folder.first_student, read_student, "It is copied again."),
        (folder.checkpoint, checkpoints.read, relearnt),
        (folder.previous_checkpoint, checkpoints.read, "It was only a spare copy."),
        (folder.test_episodes, read_episode_table, "The report plots no episodes until the run next finishes."),
        (folder.clip, _read_clip, "The report has no clip until the run next finishes."),
        (folder.report, _read_report, "It is written again."),
    ]
    for path, read, consequence in files:
        if path.is_dir() or is_damaged(path, partial(read, path)):
            yield path, consequence


def has_lost_its_marker(folder: RunFolder) -> bool:
    """Say whether the folder is plainly a run's, although its `format.json` does not say so."""
    is_a_run = folder.labels.is_dir() and (folder.recipe.exists() or folder.checkpoint.exists())
    return is_a_run and (not folder.marker.exists() or is_damaged(folder.marker, lambda: RunFolder.open(folder.path)))


def has_lost_its_settings(folder: RunFolder) -> bool:
    """Say whether `config.yaml` is lost and has a whole copy. A mistake in editing it is for the user to correct."""
    if not folder.config_copy.is_file():
        return False
    if folder.config.is_file():
        own, copied = (set(path.read_bytes().splitlines()) for path in (folder.config, folder.config_copy))
        looks_edited = 2 * len(own & copied) > len(copied) and b"\0" not in b"".join(own)
        if not folder.config_is_cut_short and (looks_edited or not is_damaged(folder.config, folder.read_settings)):
            return False
    return has_a_copy_of_its_settings(folder)


def has_a_copy_of_its_settings(folder: RunFolder) -> bool:
    return not is_damaged(folder.config_copy, partial(folder.read_settings, source=folder.config_copy))


def _read_table(folder: RunFolder, names: tuple[str, ...], path: Path) -> None:
    columns = folder.read_columns(path)
    _require(all(columns.get(name) for name in names), path)


def _read_clip(path: Path) -> None:
    data = path.read_bytes()
    _require(data[8:12] == b"WEBP" and int.from_bytes(data[4:8], "little") + 8 == len(data), path)


def _read_report(path: Path) -> None:
    _require(path.read_bytes().rstrip().endswith(b"</html>"), path)


def _require(is_whole: bool, path: Path) -> None:
    if not is_whole:
        raise AdapMenError(f"{path} is damaged.")
