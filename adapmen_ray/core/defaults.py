"""The settings that follow from the spaces and the expert when the user leaves them unset."""

import logging
from dataclasses import replace
from operator import attrgetter
from typing import Any, TypeVar

from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import DEFAULT_LR, RESOLVED_KEYS, Settings
from adapmen_ray.settings.sources import merge
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import MIN_IMAGE_SIDE
from adapmen_ray.students.architecture import Architecture

logger = logging.getLogger(__name__)

SettingsT = TypeVar("SettingsT", bound=Settings)
_FEW_INPUTS, _MANY_INPUTS = 8, 32
_SMALLEST_NORMALISED_BATCH = 16
_FEW_LABELS_LR, _FINE_TUNING_LR = 5e-3, 3e-4


def architecture_for(
    settings: Settings, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
) -> Architecture:
    student = settings.student
    architecture = Architecture(
        observation_space,
        action_space,
        (),
        student.keys,
        student.module,
        bool(student.flatten),
        student.memory,
        student.memory_size,
        student.last_action,
        student.normalize and student.centre_images is not False,
        student.normalize and student.scale_actions is not False and head_for(action_space).has_unbounded,
    )
    hidden = _default_hidden(settings, architecture) if student.hidden is None else student.hidden
    is_centred = architecture.centre_images and bool(architecture.input_layout.images)
    whiten_channels = is_centred and student.whiten_channels is not False
    return replace(
        architecture, hidden=hidden, whiten_channels=whiten_channels, batch_norm=_has_batch_norm(settings, architecture)
    )


def _has_batch_norm(settings: Settings, architecture: Architecture) -> bool:
    is_plain, batch_size = not (architecture.module or architecture.memory), settings.learner.batch_size
    if settings.student.batch_norm is None:
        suits = bool(architecture.input_layout.images) and architecture.head.has_q_table
        return is_plain and suits and batch_size >= _SMALLEST_NORMALISED_BATCH
    if settings.student.batch_norm and not is_plain:
        raise AdapMenError("student.batch_norm does not go with student.module or student.memory. Drop that setting.")
    if settings.student.batch_norm and batch_size == 1:
        raise AdapMenError("student.batch_norm needs batches. Raise learner.batch_size above 1.")
    return settings.student.batch_norm


def _default_hidden(settings: Settings, architecture: Architecture) -> tuple[int, ...]:
    if architecture.input_layout.images:
        return 256, 256
    if spaces.flatdim(architecture.observation_space) <= _FEW_INPUTS:
        return 64, 64, 64
    return (128, 128, 128) if _has_few_labels(settings, architecture) else (128, 128)


def _has_few_labels(settings: Settings, architecture: Architecture) -> bool:
    if settings.learner.few_labels is not None:
        return settings.learner.few_labels
    is_plain = not (architecture.input_layout.images or architecture.module or settings.student.init)
    return bool(settings.query_budget or settings.label_budget or architecture.memory) and is_plain


def wants_soft_labels(settings: Settings, architecture: Architecture) -> bool:
    wanted = settings.learner.soft_labels
    return architecture.head.has_q_table and (bool(architecture.input_layout.images) if wanted is None else wanted)


def _default_lr(settings: Settings, architecture: Architecture) -> float:
    if settings.student.init:
        return _FINE_TUNING_LR
    if _has_few_labels(settings, architecture):
        return _FEW_LABELS_LR
    return DEFAULT_LR


def _default_sparsity(settings: Settings, architecture: Architecture) -> float:
    """A few inputs are all needed, and the lasso only blurs the student. Among hundreds, most serve to memorise."""
    if architecture.input_layout.images:
        return 0
    inputs = spaces.flatdim(architecture.observation_space)
    if _has_few_labels(settings, architecture):
        return min(2 * inputs / settings.most_labels, 1)
    return float(inputs > _MANY_INPUTS)


def resolve(settings: SettingsT, architecture: Architecture, uses_surrogate: bool) -> SettingsT:
    relative, few_labels = settings.threshold.rule == "relative", _has_few_labels(settings, architecture)
    defaults = {
        "student.hidden": architecture.hidden,
        "student.flatten": architecture.flatten,
        "student.centre_images": architecture.centre_images,
        "student.whiten_channels": architecture.whiten_channels,
        "student.batch_norm": architecture.batch_norm,
        "student.scale_actions": architecture.scale_actions,
        "learner.few_labels": few_labels,
        "learner.soft_labels": wants_soft_labels(settings, architecture),
        "learner.lr": _default_lr(settings, architecture),
        "learner.sparsity": _default_sparsity(settings, architecture),
        "threshold.error": "kl" if uses_surrogate or relative else "mse",
        "threshold.floor": float(relative),
        "threshold.caution": settings.caution,
    }
    unset = {key: defaults[key] for key in RESOLVED_KEYS if attrgetter(key)(settings) is None}
    if settings.learner.soft_labels and not architecture.head.has_q_table:
        raise AdapMenError("learner.soft_labels needs Discrete actions. Drop that setting.")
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
                "That is student.flatten=true."
                if architecture.flatten
                else "Convolutions need three axes of uint8 or floats.",
            )
