"""Keep keys, tokens and passwords among the user's own settings out of everything that a run writes."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from adapmen_ray.errors import AdapMenError

HIDDEN = "<secret>"
_ALWAYS = re.compile(r"secret|passw(or)?d|passphrase|credential|(^|_)(pwd|auth|authorization)$")
# A key that names a part of the observation or of `info` opens nothing.
_AS_TEXT = re.compile(
    r"(^|_|api|access|auth|licen[cs]e|private)(keys?|tokens?)(_?\d+|_id)?$|(api|access)_?key|(^|_)token_(str|value)"
)
_DATA_KEY = re.compile(r"(^|_)(obs|observation|state|action|reward|goal|image|pixel|camera|info|success|cost)s?_keys?$")
_ADDRESS_WITH_A_PASSWORD = re.compile(r"\w://[^/@\s]*:[^/@\s]+@|[?&]\w*(key|token|secret|password)=", re.IGNORECASE)


def _is_secret(name: str, value: Any) -> bool:
    words = re.sub(r"[^a-z0-9]+", "_", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower())
    if value is None or isinstance(value, bool):
        return False
    if _ALWAYS.search(words) or (isinstance(value, str) and _ADDRESS_WITH_A_PASSWORD.search(value)):
        return True
    return bool(_AS_TEXT.search(words)) and not (_DATA_KEY.search(words) or _is_small_number(value))


def _is_small_number(value: Any) -> bool:
    """Say whether the value is a count or a seed, as in `max_tokens=256` or JAX's `key=0`."""
    return isinstance(value, int | float) and abs(value) < 100_000


def _parts_of(value: Any) -> Iterator[tuple[Any, Any]]:
    return iter(value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list) else ())


def without_secrets(value: Any, name: str = "") -> Any:
    """Return nested settings with HIDDEN in place of each secret."""
    if _is_secret(name, value) and not isinstance(value, Mapping):
        return HIDDEN
    if isinstance(value, Mapping):
        # All that lies under a name such as `credentials` is secret.
        return {
            key: without_secrets(part, name if _is_secret(name, value) else str(key)) for key, part in value.items()
        }
    return [without_secrets(part) for part in value] if isinstance(value, list) else value


def secrets_in(values: Any, hidden: Any = None, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the value of each secret. One inside a list has the name of that list."""
    hidden = without_secrets(values) if hidden is None else hidden
    if isinstance(hidden, str) and hidden == HIDDEN:
        yield name, values
        return
    for key, part in _parts_of(hidden):
        yield from secrets_in(values[key], part, name if isinstance(hidden, list) else f"{name}.{key}")


def scrubbed(text: str, values: Any) -> str:
    """Return a message without any of the secrets among these settings."""
    for _, secret in secrets_in(values):
        for part in secret if isinstance(secret, list) else [secret]:
            text = text.replace(str(part), HIDDEN) if len(str(part)) > 3 else text
    return text


def check_given(group: str, values: Mapping[str, Any]) -> None:
    """Name the secrets that a stored run has left out, and that the user has not given again."""
    if missing := sorted({group + name for name, value in secrets_in(values) if str(value) == HIDDEN}):
        words = " ".join(f"{name}=..." for name in missing)
        raise AdapMenError(f"A run stores no secret, so {' and '.join(missing)} must be given again. Add {words}")
