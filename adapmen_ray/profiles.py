"""A profile is the network and the way of training that suit one kind of student. docs/students.md has their table."""

from typing import NamedTuple

from adapmen_ray.settings.schema import Settings
from adapmen_ray.spaces.observations import width_of
from adapmen_ray.students.architecture import Architecture

_FEW_INPUTS, _SMALL_NETWORK = 8, (64, 64, 64)
_FINE_TUNING_RATE = 3e-4


class Profile(NamedTuple):
    """A profile holds the defaults of the settings of the same names."""

    name: str
    hidden: tuple[int, ...]
    lr: float
    few_labels: bool = False
    scores_choices: bool = False  # It has `learner.soft_labels` and `student.batch_norm`.


VECTORS = Profile("vectors", (128, 128, 128), 5e-3, few_labels=True)
PLAIN = Profile("plain", (128, 128), 1e-3)
IMAGES = Profile("images", (256, 256), 1e-3)
GAMES = Profile("games", (256, 256), 1e-3, scores_choices=True)


def profile_of(architecture: Architecture, settings: Settings) -> Profile:
    few_labels = settings.learner.few_labels
    if architecture.input_layout.images:
        profile = GAMES if architecture.head.has_q_table else IMAGES
        profile = profile._replace(lr=VECTORS.lr) if few_labels else profile
    else:
        if few_labels is None:
            few_labels = not (architecture.module or settings.student.init)
        profile = VECTORS if few_labels else PLAIN
        if width_of(architecture.observation_space) <= _FEW_INPUTS:
            profile = profile._replace(hidden=_SMALL_NETWORK)
    return profile._replace(lr=_FINE_TUNING_RATE) if settings.student.init else profile
