"""Find the Method that `method=` names, and define the settings that the built-in ones add."""

from typing import Any

from pydantic import Field, create_model, field_validator

from adapmen_ray.core.method import Method
from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.methods import adapmen, baselines, ensemble_dagger, thrifty_dagger, valuedice
from adapmen_ray.methods.user_method import load_user_method
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sections import Section

BUILT_IN: dict[str, type[Method]] = {
    "adapmen": adapmen.AdapMen,
    "adapmen-pi": adapmen.AdapMenPi,
    "bc": baselines.BehaviouralCloning,
    "dagger": baselines.DAgger,
    "ensemble-dagger": ensemble_dagger.EnsembleDAgger,
    "hg-dagger": ensemble_dagger.HGDAgger,
    "thrifty-dagger": thrifty_dagger.ThriftyDAgger,
    "valuedice": valuedice.ValueDICE,
    "random-gate": baselines.RandomTakeovers,
}

# One group holds the options of all the built-in methods, so that a comparison can set them for all its runs.
_fields: dict[str, Any] = {
    name: (field.annotation, field)
    for method in BUILT_IN.values()
    for name, field in method.Options.model_fields.items()
}
BaselineSettings = create_model("BaselineSettings", __base__=Section, __module__=__name__, **_fields)


class RunSettings(Settings):
    """These are all the settings of `adapmen train`."""

    method: str = Field(
        "adapmen",
        description="How the student is taught. `adapmen` uses the expert's Q if it has one, and `adapmen-pi` never "
        f"does. The baselines are {', '.join(f'`{name}`' for name in list(BUILT_IN)[2:])}. "
        "Name your own method as `file.py:attr` or `package.module:attr`.",
    )
    baseline: BaselineSettings = BaselineSettings()

    @field_validator("method")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name not in BUILT_IN and ":" not in name:
            hint = suggestion(name, BUILT_IN)
            raise ValueError(f"That is no method.{hint} Choose from {', '.join(BUILT_IN)}, or give file.py:attr")
        return name


def method_for(settings: Settings) -> Method:
    """Return the method with its options, or refuse settings with which it cannot run."""
    method = _built_in(settings) if settings.method in BUILT_IN else load_user_method(settings)
    if misfit := method.misfit(settings):
        raise AdapMenError(f"{misfit}.")
    return method


def _built_in(settings: Settings) -> Method:
    if settings.method_options:
        raise AdapMenError(
            f"{settings.method} takes no method_options. Drop them, or in a comparison put them after your own "
            'method: "methods=adapmen,mine.py:Mine method_options.name=1".'
        )
    kind = BUILT_IN[settings.method]
    return kind(settings, kind.Options(**settings.baseline.model_dump(include=set(kind.Options.model_fields))))
