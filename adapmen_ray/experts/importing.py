"""The code that a user names as `file.py:attr` or `package.module:attr`."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.sources import suggestion
from adapmen_ray.user_code import on_this_node


def import_attribute(reference: str) -> Any:
    name, _, attributes = reference.rpartition(":")
    found: Any = _import_file(name) if name.endswith(".py") else importlib.import_module(name)
    for attribute in attributes.split("."):
        if not hasattr(found, attribute):
            hint = suggestion(attribute, dir(found))
            raise AdapMenError(
                f"{name} has no '{attribute}'.{hint} Name the expert's function or class after the colon."
            )
        found = getattr(found, attribute)
    return found


def _import_file(file: str) -> ModuleType:
    path = on_this_node(Path(file)).resolve()
    name = f"adapmen_expert_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]}"
    if name not in sys.modules:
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
