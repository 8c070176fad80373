"""Read YAML as people save it, in any Unicode encoding and with numbers as they are typed. Errors give a line."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from adapmen_ray.errors import AdapMenError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 10_000

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INT, _FLOAT, _TIMESTAMP = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))


class _Loader(yaml.SafeLoader):
    """This loader reads decimal numbers only. YAML 1.1 would read 1e-4 as text, 010 as eight and 1:30 as ninety."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [entry for entry in entries if entry[0] not in (_INT, _FLOAT, _TIMESTAMP)]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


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
    text = dump(values)
    try:
        _check_size(text, "")
    except AdapMenError:
        text = ""
    if not 0 < len(text.encode(errors="replace")) <= MAX_BYTES:
        raise AdapMenError(
            f"Settings may hold {MAX_VALUES:,} values in {MAX_BYTES:,} bytes, nested {MAX_DEPTH} deep. Put larger data "
            "in a file of its own, and give its path."
        )


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AdapMenError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise AdapMenError(
            f"{path} is over {MAX_BYTES:,} bytes, the limit for settings. Check that it is the right file."
        )
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n|\r", "\n", text)
    for number, line in enumerate(text.split("\n"), 1):
        # A legacy code page cannot be told from the bytes, but it does no harm in a comment.
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise AdapMenError(f"{path}, line {number}: this is not {encoding.removesuffix('-sig')}. Save it as UTF-8.")
    # Text copied from a web page has no-break spaces, in its indentation and after its colons.
    text = re.sub(
        r"^[ \xa0]*(?:[\w.]+:[ \xa0]+)?", lambda start: start[0].replace("\xa0", " "), text, flags=re.MULTILINE
    )
    return re.sub(r"[ \t\xa0]+$", "", text, flags=re.MULTILINE)


def parse(text: str, source: str) -> tuple[Any, dict[str, int]]:
    """Return the value, and the line on which each dotted key stands."""
    try:
        _check_size(text, source)
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
            return None, {}
        lines = _key_lines(node, "", source)
        return loader.construct_document(node), lines
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = "a tab. Use spaces" if "'\\t'" in str(error.problem) else f"{error.problem}. Correct the YAML"
        raise AdapMenError(f"{source}, line {line}: {cause}.") from None
    except AdapMenError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise AdapMenError(f"{source} is not YAML: {str(error).splitlines()[0]}. Save it as plain text.") from None


def _check_size(text: str, source: str) -> None:
    """Count values and depth as they will be once aliases are expanded, without expanding them."""
    anchored: dict[str, tuple[int, int]] = {}
    open_nodes: list[tuple[str | None, int]] = []
    deepest: list[int] = [0]
    values = 0
    for event in yaml.parse(text, Loader=_Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            anchored[event.anchor or ""] = (MAX_VALUES + 1, 0)  # Until it ends, an alias to it is a cycle.
            open_nodes.append((event.anchor, values))
            deepest.append(len(open_nodes))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), depth = open_nodes.pop(), deepest.pop()
            anchored[anchor or ""] = (values - before, depth - len(open_nodes))
            deepest[-1] = max(deepest[-1], depth)
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchored.get(event.anchor or "", (1, 0))
            values += size
            deepest[-1] = max(deepest[-1], len(open_nodes) + depth)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        if values > MAX_VALUES or deepest[-1] > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise AdapMenError(
                f"{source}, line {line}: settings may hold {MAX_VALUES:,} values, nested "
                f"{MAX_DEPTH} deep, aliases included. Make the file smaller."
            )


def _key_lines(node: yaml.Node, prefix: str, source: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        name, line = f"{prefix}{key.value}", key.start_mark.line + 1
        for dotted, at in {name: line, **_key_lines(value, f"{name}.", source)}.items():
            if dotted in lines:
                raise AdapMenError(f"{source}, line {at}: '{dotted}' is already set on line {lines[dotted]}. Keep one.")
            lines[dotted] = at
    return lines
