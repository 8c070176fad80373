"""Import the user's own Python code, from the name that a setting gives."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from adapmen_ray.errors import AdapMenError, suggestion

copies: dict[Path, Path] = {}  # From a path on the driver to its copy on this node.


def check_reference(key: str, reference: str) -> None:
    """Refuse a setting that cannot name any code. This runs none."""
    module, colon, attribute = reference.rpartition(":")
    if not (colon and module and attribute):
        raise AdapMenError(
            f"{key}={reference} does not say which function or class. Write file.py:attr or package.module:attr."
        )
    if module.endswith(".py") and not copies.get(path := Path(module).expanduser(), path).is_file():
        raise AdapMenError(f"{key}={reference}: there is no file {module}. Check the path.")


def import_attribute(reference: str) -> Any:
    """Import and return what `reference` names, which is `file.py:attr` or `package.module:attr`."""
    name, _, attributes = reference.rpartition(":")
    found: Any = _import_file(Path(name)) if name.endswith(".py") else importlib.import_module(name)
    for attribute in attributes.split("."):
        if not hasattr(found, attribute):
            hint = suggestion(attribute, dir(found))
            raise AdapMenError(f"{name} has no '{attribute}'.{hint} Name the function or class after the colon.")
        found = getattr(found, attribute)
    return found


def _import_file(file: Path) -> ModuleType:
    path = copies.get(file, file).resolve()
    source = path.read_bytes()
    name = f"adapmen_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        if b"\0" in source[:4]:
            raise AdapMenError(f"{path} is in UTF-16 or UTF-32, which Python cannot read. Save it as UTF-8.")
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # It may import its neighbours, as a script can.
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def signature_of(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # Compiled code may have none.
        return None


def takes(function: Any, argument: str) -> bool:
    """Say whether the user's function has an argument of that name."""
    signature = signature_of(function)
    return signature is not None and argument in signature.parameters
