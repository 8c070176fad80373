"""The settings that follow from the spaces and the expert when the user leaves them unset."""

import logging
from dataclasses import replace
from operator import attrgetter
from typing import Any, TypeVar

from gymnasium import spaces

from adapmen_ray.settings.schema import RESOLVED_KEYS, Settings, StudentSettings
from adapmen_ray.settings.sources import merge
from adapmen_ray.spaces.layout import Layout
from adapmen_ray.spaces.observations import MIN_IMAGE_SIDE
from adapmen_ray.students.architecture import Architecture

logger = logging.getLogger(__name__)

SettingsT = TypeVar("SettingsT", bound=Settings)
_FEW_INPUTS, _MANY_INPUTS = 8, 32


def architecture_for(
    student: StudentSettings, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
) -> Architecture:
    architecture = Architecture(
        observation_space, action_space, (), student.keys, student.module, bool(student.flatten)
    )
    hidden = _default_hidden(architecture.input_layout) if student.hidden is None else student.hidden
    return replace(architecture, hidden=hidden)


def _default_hidden(layout: Layout) -> tuple[int, ...]:
    if layout.images:
        return 256, 256
    return (64, 64, 64) if spaces.flatdim(layout.space) <= _FEW_INPUTS else (128, 128)


def resolve(settings: SettingsT, architecture: Architecture, uses_surrogate: bool) -> SettingsT:
    relative, layout = settings.threshold.rule == "relative", architecture.input_layout
    # A few inputs are all needed, and the lasso only blurs the student. Among hundreds, most serve to memorise.
    is_wide = spaces.flatdim(layout.space) > _MANY_INPUTS and not layout.images
    defaults = {
        "student.hidden": architecture.hidden,
        "student.flatten": architecture.flatten,
        "learner.sparsity": float(is_wide),
        "threshold.error": "kl" if uses_surrogate or relative else "mse",
        "threshold.floor": float(relative),
    }
    unset = {key: defaults[key] for key in RESOLVED_KEYS if attrgetter(key)(settings) is None}
    return type(settings).model_validate(merge(settings.model_dump(), unset))


def warn_of_flattened_images(architecture: Architecture) -> None:
    layout = architecture.input_layout
    for path, leaf in layout.leaves.items():
        shape = leaf.space.shape or ()
        looks_like_one = len(shape) > 1 and sorted(shape)[-2] >= MIN_IMAGE_SIDE
        if looks_like_one and not (leaf.is_image and layout.images) and architecture.module is None:
            logger.warning(
                "%s has the shape %s of an image, but is flattened. %s",
                f"The observation's {list(path)}" if path else "The observation",
                shape,
                "That is student.flatten=true." if leaf.is_image else "Convolutions need uint8 with three axes.",
            )
