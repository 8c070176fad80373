"""The settings that follow from the spaces and the expert when the user leaves them unset."""

from operator import attrgetter
from typing import Any

from gymnasium import spaces

from adapmen_ray.core.spaces import Observations
from adapmen_ray.settings.schema import RESOLVED_KEYS, Settings
from adapmen_ray.settings.sources import merge


def default_hidden(observation_space: spaces.Space[Any]) -> tuple[int, ...]:
    if Observations(observation_space).is_image:
        return 256, 256
    return (64, 64, 64) if spaces.flatdim(observation_space) <= 8 else (128, 128)


def resolve(settings: Settings, observation_space: spaces.Space[Any], uses_surrogate: bool) -> Settings:
    relative = settings.threshold.rule == "relative"
    # A few inputs are all needed, and the lasso only blurs the student. Among hundreds, most serve to memorise.
    wide = spaces.flatdim(observation_space) > 32 and not Observations(observation_space).is_image
    defaults = {
        "student.hidden": default_hidden(observation_space),
        "learner.sparsity": float(wide),
        "threshold.error": "kl" if uses_surrogate or relative else "mse",
        "threshold.floor": float(relative),
    }
    unset = {key: defaults[key] for key in RESOLVED_KEYS if attrgetter(key)(settings) is None}
    return Settings.model_validate(merge(settings.model_dump(), unset))
