"""Read YAML with numbers as they are typed, and within limits. Errors give a line."""

import re
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from adapmen_ray.errors import AdapMenError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 10_000

_LIMITS = (
    f"Settings may hold {MAX_VALUES:,} values in {MAX_BYTES:,} bytes, nested {MAX_DEPTH} deep, aliases included. "
    "Put larger data in a file of its own, and give its path."
)
_INT, _FLOAT, _TIMESTAMP = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))


class _Loader(yaml.SafeLoader):
    """This loader reads decimal numbers only. YAML 1.1 would read 1e-4 as text, 010 as eight and 1:30 as ninety."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [entry for entry in entries if entry[0] not in (_INT, _FLOAT, _TIMESTAMP)]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    _composed = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Give up early on a large file, which would take seconds."""
        self._composed += 1
        if self._composed > MAX_VALUES:
            raise OverflowError
        return super().compose_node(parent, index)


_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_Loader.add_implicit_resolver(_INT, re.compile(rf"^[-+]?{_DIGITS}$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _FLOAT,
    re.compile(rf"^(?:[-+]?(?:{_DIGITS}\.?[0-9_]*|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?|[-+]?\.inf|\.nan)$"),
    list("-+.0123456789"),
)
_Loader.add_constructor(_INT, lambda loader, node: int(node.value))
del _Loader.yaml_constructors["tag:yaml.org,2002:binary"]  # A run could not store such a value.


class _Dumper(yaml.SafeDumper):
    """This dumper quotes text that either our loader or a YAML 1.1 reader would take for a number."""


_Dumper.add_implicit_resolver(_FLOAT, re.compile(r"^[-+]?[0-9._][0-9._eE+-]*$"), list("-+.0123456789"))


def dump(values: dict[str, Any]) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)


def check_fits_a_file(values: dict[str, Any]) -> None:
    """Refuse settings that were gathered from many words, and together pass the limits of a file."""
    parse(dump(values).encode(errors="replace"), "The run's config.yaml")


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes, and one too many if it passes the limit."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AdapMenError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def parse(data: bytes | str, source: str) -> tuple[Any, dict[str, int]]:
    """Return the value, and the line on which each dotted key stands."""
    if len(data) > MAX_BYTES:
        raise AdapMenError(f"{source} is over {MAX_BYTES:,} bytes. {_LIMITS}")
    try:
        loader = _Loader(data)
        if (node := loader.get_single_node()) is None:
            return None, {}
        _count_values(node, MAX_DEPTH)
        lines = _key_lines(node, "", source)
        return loader.construct_document(node), lines
    except (OverflowError, RecursionError):
        raise AdapMenError(f"{source} is too large. {_LIMITS}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = "a tab. Use spaces" if "'\\t'" in str(error.problem) else f"{error.problem}. Correct the YAML"
        hint = " The text has no-break spaces, which YAML does not take for spaces." * ("\xa0" in loader.buffer)
        raise AdapMenError(f"{source}, line {line}: {cause}.{hint}") from None
    except AdapMenError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise AdapMenError(f"{source} is not YAML: {' '.join(str(error).split())}. Save it as UTF-8 text.") from None


def _count_values(node: yaml.Node, depth_left: int) -> int:
    """Count the values as they will be once aliases are expanded, and give up as soon as they pass a limit."""
    if isinstance(node, yaml.ScalarNode):
        return 1
    if not depth_left:
        raise OverflowError
    count = 1
    for part in chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value:
        if (count := count + _count_values(part, depth_left - 1)) > MAX_VALUES:
            raise OverflowError
    return count


def _key_lines(node: yaml.Node, prefix: str, source: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        name, line = f"{prefix}{key.value}", key.start_mark.line + 1
        for dotted, at in {name: line, **_key_lines(value, f"{name}.", source)}.items():
            if dotted in lines:
                raise AdapMenError(f"{source}, line {at}: '{dotted}' is already set on line {lines[dotted]}. Keep one.")
            lines[dotted] = at
    return lines
