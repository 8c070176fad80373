"""Define the setting that says which columns of a log hold what."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from adapmen_ray.settings.sections import keys_as_text

DATA_COLUMNS_HELP = (
    "The columns of a log, where they do not have the usual names, as in `data_columns.observation=[x,v]`, "
    "`data_columns.action=force` or `data_columns.observation.camera=rgb`."
)


def _by_role(value: Any, prefix: str = "") -> Any:
    """Turn nested keys into roles such as `observation/camera`, each with a list of names."""
    if not isinstance(value, Mapping):
        return value
    roles: dict[str, Any] = {}
    for key, names in value.items():
        role = prefix + str(key).replace(".", "/")
        if isinstance(names, Mapping):
            roles |= _by_role(names, f"{role}/")
        elif names is not None:
            roles[role] = keys_as_text(names)
    return roles


DataColumns = Annotated[dict[str, list[str]], BeforeValidator(_by_role)]
