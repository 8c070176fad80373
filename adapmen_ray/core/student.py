"""The two names that a student pickled by the first release asks for."""

from typing import Any

from adapmen_ray.students import student, version_1
from adapmen_ray.students.graph import Weights


class Architecture:
    """Pickle fills in these attributes."""

    observation_space: Any
    action_space: Any
    hidden: tuple[int, ...]


def Student(old: Architecture, weights: Weights) -> student.Student:
    return student.Student(version_1.upgrade(old.observation_space, old.action_space, old.hidden, weights))
