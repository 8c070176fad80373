"""These are the settings of `adapmen compare`."""

import re
from typing import Any

from pydantic import Field, field_validator

from adapmen_ray.methods.lookup import RunSettings


class CompareSettings(RunSettings):
    """These say which runs to make, beside the settings that all of them share."""

    methods: tuple[str, ...] = Field(
        ("adapmen", "dagger", "bc"),
        min_length=1,
        max_length=100,
        description="Names, between commas. Each may be followed by settings of its own: "
        '"methods=adapmen,dagger,dagger label_budget=null".',
    )
    seeds: int = Field(3, ge=1, le=1000, description="Runs of each method, with seeds from `seed` upwards.")

    @field_validator("methods", mode="before")
    @classmethod
    def _split_at_commas(cls, value: Any) -> Any:
        return re.split(r",(?![^\[]*\])", value) if isinstance(value, str) else value
