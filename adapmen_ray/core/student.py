"""A student that the first release pickled asks for these two names, so they stay here."""

from adapmen_ray.migrations import FirstArchitecture as Architecture
from adapmen_ray.students import student
from adapmen_ray.students.graph import Weights


def Student(old: Architecture, weights: Weights) -> student.Student:
    return student.unpickle(1, old.header(), weights)
