"""Prepare to play a stored run's student, for the commands that do not train."""

from collections.abc import Sequence
from typing import Any

from gymnasium import spaces

from adapmen_ray.fleet.planning import with_absolute_paths
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings.sources import with_values
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.students.architecture import StudentModel

NO_TRAINING = ("data=null", "ask=now", "require.stop=false")


def settings_to_play(folder: RunFolder, words: Sequence[str]) -> RunSettings:
    settings = folder.read_settings("actors=0", *NO_TRAINING, *words)
    # The stored student has its network inside, so the user's module and method are left out.
    return with_absolute_paths(with_values(settings, {"student.module": None, "method": "adapmen"}))


def check_student_fits(student: StudentModel, observations: spaces.Space[Any], actions: spaces.Space[Any]) -> None:
    check_fit("student", student.architecture, student.architecture.part_of(observations), actions)
