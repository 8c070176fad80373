"""From what the user wrote after `method=` to a Method, and the settings that the built-in ones add."""

from typing import Any

from pydantic import Field, create_model, field_validator, model_validator

from adapmen_ray.core.method import Method
from adapmen_ray.errors import suggestion
from adapmen_ray.methods import adapmen, bc, dagger, ensemble_dagger, hg_dagger, random_gate, thrifty_dagger, valuedice
from adapmen_ray.methods.user_method import load_user_method
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sections import Section

BUILT_IN: dict[str, type[Method]] = {
    "adapmen": adapmen.AdapMen,
    "adapmen-pi": adapmen.AdapMenPi,
    "bc": bc.BehaviouralCloning,
    "dagger": dagger.DAgger,
    "ensemble-dagger": ensemble_dagger.EnsembleDAgger,
    "hg-dagger": hg_dagger.HGDAgger,
    "thrifty-dagger": thrifty_dagger.ThriftyDAgger,
    "valuedice": valuedice.ValueDICE,
    "random-gate": random_gate.RandomTakeovers,
}

# One group holds the options of all the built-in methods, so that a comparison can set them for all its runs.
_fields: dict[str, Any] = {
    name: (field.annotation, field)
    for method in BUILT_IN.values()
    for name, field in method.Options.model_fields.items()
}
BaselineSettings = create_model("BaselineSettings", __base__=Section, __module__=__name__, **_fields)


class RunSettings(Settings):
    """All the settings of `adapmen train`."""

    method: str = Field(
        "adapmen",
        description="`adapmen` gates on the Q gap, or on the surrogate if the expert has no Q. `adapmen-pi` always "
        f"gates on the surrogate. The baselines are {', '.join(f'`{name}`' for name in list(BUILT_IN)[2:])}. "
        "Your own is `file.py:attr` or `package.module:attr`.",
    )
    baseline: BaselineSettings = BaselineSettings()

    @field_validator("method")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name not in BUILT_IN and ":" not in name:
            hint = suggestion(name, BUILT_IN)
            raise ValueError(f"That is no method.{hint} Choose from {', '.join(BUILT_IN)}, or give file.py:attr")
        return name

    @model_validator(mode="after")
    def _fits_the_method(self) -> "RunSettings":
        """The user's own method is not imported merely to read settings, so it is checked when it is loaded."""
        if self.method in BUILT_IN:
            if self.method_options:
                raise ValueError(
                    f"{self.method} takes no method_options. Drop them, or in a comparison put them after your own "
                    'method: "methods=adapmen,mine.py:Mine method_options.name=1"'
                )
            if misfit := BUILT_IN[self.method].misfit(self):
                raise ValueError(misfit)
        return self


def method_for(settings: Settings) -> Method:
    if settings.method not in BUILT_IN:
        return load_user_method(settings)
    kind = BUILT_IN[settings.method]
    return kind(settings, kind.Options(**settings.baseline.model_dump(include=set(kind.Options.model_fields))))
