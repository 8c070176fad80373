"""The `require` settings state what a student must reach on the test episodes."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, create_model, field_validator, model_validator

from adapmen_ray.settings.sections import Section

INFO_PREFIX = "info."
RATES = ("success", "success_once", "crashes")  # The requirements on a share of the episodes.
# `return` is a keyword, so a class body cannot declare this setting.
_RETURN: dict[str, Any] = {"return": (float | None, Field(None, description="The least mean return."))}
_WithReturn: Any = create_model("_WithReturn", __base__=Section, **_RETURN)


class RequireSettings(_WithReturn):
    """Each of these is met only if its whole 95% interval lies on the right side of the limit."""

    share: float | None = Field(
        None,
        gt=0,
        le=2,
        description="The least share of the expert's mean return, such as 0.95. The student may fall short by "
        "(1 − share) times the absolute value of that return.",
    )
    success: float | None = Field(
        None, ge=0, le=1, description="The least share of episodes with a success on the last step, from 0 to 1."
    )
    success_once: float | None = Field(
        None, ge=0, le=1, description="The least share of episodes with a success on any step, from 0 to 1."
    )
    crashes: float | None = Field(
        None, ge=0, le=1, description="The largest share of episodes that end in a crash, from 0 to 1."
    )
    info: dict[str, float] = Field(
        {},
        description="For any number in a step's `info`, the largest mean of its sum over an episode, as in "
        "`require.info.cost=20`.",
    )
    stop: bool = Field(
        False, description="Whether training stops as soon as validation episodes show the requirements met."
    )

    @field_validator("info", mode="before")
    @classmethod
    def _with_dotted_keys(cls, value: Any) -> Any:
        """Join nested keys with dots, and drop a limit that is set to null."""
        value = {} if value is None else value
        if not isinstance(value, Mapping):
            raise ValueError("name a key of info, as in require.info.cost=20")
        limits: dict[str, Any] = {}
        for key, limit in value.items():
            if isinstance(limit, Mapping):
                limits |= {f"{key}.{inner}": each for inner, each in cls._with_dotted_keys(limit).items()}
            elif isinstance(limit, bool):
                raise ValueError(f"the limit on {key} must be a number")
            elif limit is not None:
                limits[str(key)] = limit
        return limits

    @model_validator(mode="after")
    def _stop_needs_a_requirement(self) -> "RequireSettings":
        if self.stop and not self.limits:
            raise ValueError("require.stop needs something to stop at. Add a requirement, such as require.share=0.95")
        return self

    @property
    def limits(self) -> dict[str, float]:
        """Return the limits that are set, under their names without `require.`."""
        named = {name: getattr(self, name) for name in ("return", "share", *RATES)}
        named |= {INFO_PREFIX + key: limit for key, limit in self.info.items()}
        return {name: limit for name, limit in named.items() if limit is not None}
