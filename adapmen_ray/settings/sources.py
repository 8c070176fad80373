"""Read presets, files and `key=value` words into checked settings."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.registry import EXPERT_SERVICES, SHIPPED_EXPERTS
from adapmen_ray.settings import yaml_text
from adapmen_ray.settings.schema import NO_EXPERT, RESOLVED_KEYS, ExpertChoice, Settings, is_address
from adapmen_ray.settings.sections import Section, keys_as_text

SectionT = TypeVar("SectionT", bound=Section)

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries configs/ inside the package. A checkout has it beside the package.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
_PATH_KEYS = ("expert", "expert_q", "expert_vecnormalize", "data", "student.init")
_CODE_KEYS = ("env", "method", "student.module")
# The inner keys of these are not ours.
_FREE_FORM = ("env_kwargs", "method_options", "expert_resources", "actor_resources", "data_columns")


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def fields(model: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Yield each setting under its dotted name."""
    for name, field in model.model_fields.items():
        if isinstance(field.default, Section):
            yield from fields(type(field.default), f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", field


def given_keys(settings: Section, prefix: str = "") -> frozenset[str]:
    """Return the dotted names of the settings that were written down. A null that asks for the default is not one."""
    keys: set[str] = set()
    for name in settings.model_fields_set:
        key, value = f"{prefix}{name}", getattr(settings, name)
        if isinstance(value, Section):
            keys |= given_keys(value, f"{key}.")
        elif not ((value is None and key in RESOLVED_KEYS) or (key, value) == ("expert", NO_EXPERT)):
            keys.add(key)
    return frozenset(keys)


def with_values(settings: SectionT, values: Mapping[str, Any]) -> SectionT:
    """Return a copy in which these dotted settings are changed. The values are not checked."""
    for key, value in values.items():
        name, _, rest = key.partition(".")
        settings = settings.model_copy(
            update={name: with_values(getattr(settings, name), {rest: value}) if rest else value}
        )
    return settings


def merge(base: Mapping[str, Any], changes: Mapping[str, Any], depth: int = 1) -> dict[str, Any]:
    """Lay `changes` over `base`. Their keys may be nested, dotted or both."""
    merged = dict(base)
    for key, value in changes.items():
        head, _, rest = str(key).partition(".")
        if depth + rest.count(".") + bool(rest) > yaml_text.MAX_DEPTH:
            raise AdapMenError(
                f"The key '{key}' is nested more than {yaml_text.MAX_DEPTH} deep. Check its dots, or flatten it."
            )
        if rest:
            value = {rest: value}
        if isinstance(value, Mapping):
            below = merged.get(head)
            below = below if isinstance(below, Mapping) else {}
            value = {**below, **value} if head in _FREE_FORM and not rest else merge(below, value, depth + 1)
        merged[head] = value
    return merged


def path_of(name: str) -> Path:
    """Return the path that the user wrote, with any `~` expanded."""
    if "\0" in name:
        raise AdapMenError(f"The path {name!r} holds a NUL character. Take it out.")
    try:
        return Path(name).expanduser()
    except RuntimeError:
        raise AdapMenError(f"{name} starts in the home folder of an unknown user. Give the whole path.") from None


def read_source(name: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the values of a preset or a file, and where each key was written."""
    path = PRESETS / f"{name}.yaml" if name in preset_names() else path_of(name)
    if not os.path.exists(path) and not path.suffix:
        presets = preset_names()
        raise AdapMenError(
            f"'{name}' is neither a preset nor a file.{suggestion(name, presets)} Presets: {', '.join(presets)}."
        )
    values, lines = yaml_text.parse(yaml_text.read_bytes(path), str(path))
    if not isinstance(values, dict):
        raise AdapMenError(f"{path} holds no settings. Write one `key: value` on each line.")
    # A section whose lines are all commented out reads as null.
    sections = {name for name, field in Settings.model_fields.items() if isinstance(field.default, Section | dict)}
    values = merge({}, {key: value for key, value in values.items() if value is not None or key not in sections})
    return anchor_paths(values, path.parent), {key: f"{path}, line {line}" for key, line in lines.items()}


def anchor_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Make absolute each setting that names a file which is found from `folder`."""
    anchored = dict(values)
    for key in (*_PATH_KEYS, *_CODE_KEYS):
        group, _, name = key.rpartition(".")
        holder = values.get(group) if group else values
        reference = holder.get(name) if isinstance(holder, Mapping) else None
        if isinstance(reference, str) and (key in _PATH_KEYS or ".py:" in reference):
            anchored = merge(anchored, {key: _anchor(reference, folder)})
    if isinstance(files := keys_as_text(values.get("files")), list) and files:
        anchored["files"] = [_anchor(name, folder) for name in files]
    return anchored


def _anchor(reference: str, folder: Path) -> str:
    if reference in SHIPPED_EXPERTS or reference in EXPERT_SERVICES:  # These win over a file of the same name.
        return reference
    if is_address(reference):
        return reference
    file, colon, attribute = reference.rpartition(":") if ".py:" in reference else (reference, "", "")
    path = folder / path_of(file)
    return f"{path.resolve()}{colon}{attribute}" if os.path.exists(path) else reference


def from_words(
    words: Sequence[str],
    model: type[SectionT],
    upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> SectionT:
    """Read `[PRESET | FILE] [key=value ...]`. Later words win. `upgrade` is applied to the file's values."""
    values, places = dict[str, Any](), dict[str, str]()
    text_keys = {name for name, field in fields(model) if field.annotation in (str, str | None)}
    for position, word in enumerate(words):
        key, equals, text = word.partition("=")
        if position == 0 and (not equals or os.path.isfile(word)):
            values, places = read_source(word)
            values = upgrade(values)
            # A training preset or file also tells other commands which environment and expert to use.
            if not issubclass(model, Settings):
                shared = model.model_fields.keys() & ExpertChoice.model_fields.keys()
                own = shared if word in preset_names() or "round_steps" in values else model.model_fields.keys()
                values = {key: value for key, value in values.items() if key in own or key not in Settings.model_fields}
        elif not equals:
            raise AdapMenError(f"'{word}' is not key=value. Only the first word may be a preset or a file.")
        elif key.startswith("require.") and not text.strip():  # An unset shell variable must not pass every student.
            raise AdapMenError(f"'{word}' has no value. Give a limit, or null to drop that requirement.")
        else:
            value = text if key in text_keys and text != "null" else yaml_text.parse(text, f"'{word}'")[0]
            values = merge(values, {key: value})
            places.pop(key, None)
    if leaves_labels_to_a_preset(words) and values.get("query_budget"):
        values.pop("label_budget", None)
    settings = validate(values, model, places)
    if isinstance(settings, Settings) and (settings.env_kwargs or settings.method_options or settings.files):
        # Otherwise the run could not read its own config.yaml.
        yaml_text.check_fits_a_file(settings.model_dump(mode="json", fallback=repr))
    return settings


def leaves_labels_to_a_preset(words: Sequence[str]) -> bool:
    """Say whether any `label_budget` is a preset's and not the user's, so that a `query_budget` lifts it."""
    return bool(words) and words[0] in preset_names() and not any(word.startswith("label_budget=") for word in words)


def validate(values: Mapping[str, Any], model: type[SectionT], places: Mapping[str, str] | None = None) -> SectionT:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise AdapMenError("\n".join(_explain(item, model, places or {}) for item in error.errors()[:5])) from None


def _explain(item: Any, model: type[Section], places: Mapping[str, str]) -> str:
    key = ".".join(part for part in item["loc"] if isinstance(part, str))
    place = f"{places[key]}: " if key in places else ""
    known = dict(fields(model))
    if item["type"] == "extra_forbidden":
        value = item["input"]
        while isinstance(value, dict) and value:
            inner, value = next(iter(value.items()))
            key = f"{key}.{inner}"
        nested = [name for name in known if name.endswith(f".{key}")]
        hint = f" Did you mean '{nested[0]}'?" if nested else suggestion(key, known)
        return f"{place}'{key}' is not a setting.{hint} `--help` lists them."
    if item["type"] == "missing":
        return f"'{key}' is not set. Name a preset, or give {key}=...: {known[key].description}"
    if item["type"] == "model_type":
        example = next(name for name in known if name.startswith(f"{key}."))
        return f"{place}'{key}' is a group of settings. Set one of them, such as {example}."
    shown = f"={item['input']!r}"[:80] if key in known else ""
    message = item["msg"].removeprefix("Value error, ")
    return f"{place}{key}{shown}: {message}." if key else f"{message}."
