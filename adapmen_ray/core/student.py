"""A student that the first release pickled asks for these two names, so they stay here."""

from typing import Any

from adapmen_ray.students import header, student
from adapmen_ray.students.graph import Weights


class Architecture:
    """Pickle fills in these attributes."""

    observation_space: Any
    action_space: Any
    hidden: tuple[int, ...]


def Student(old: Architecture, weights: Weights) -> student.Student:
    return student.Student(header.from_version_1(old.observation_space, old.action_space, old.hidden, weights))
