"""From what the user wrote after `expert=` to an expert."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.settings.sources import suggestion

SHIPPED = {
    "cartpole": "adapmen_ray.experts.cartpole:CartPoleExpert",
    "metadrive-idm": "adapmen_ray.experts.idm:IDMExpert",
}


def check_reference(reference: str) -> None:
    """Catch what can be caught without running the expert's code."""
    module, colon, _ = reference.rpartition(":")
    if reference in SHIPPED:
        return
    if not colon:
        raise AdapMenError(
            f"expert={reference} is not known.{suggestion(reference, SHIPPED)} "
            f"Give one of {', '.join(SHIPPED)}, or file.py:attr, or package.module:attr."
        )
    if module.endswith(".py") and not Path(module).is_file():
        raise AdapMenError(f"expert={reference}: there is no file {module}. Check the path.")


def load_expert(source: Any) -> Any:
    """`source` is a reference, a class with no arguments, or the expert itself."""
    try:
        expert = _import(SHIPPED.get(source, source)) if isinstance(source, str) else source
        return expert() if isinstance(expert, type) else expert
    except AdapMenError:
        raise
    except Exception as error:
        raise AdapMenError(
            f"The expert {source} failed to load. Correct it or its name. {account_of(error)}"
        ) from error


def _import(reference: str) -> Any:
    check_reference(reference)
    name, _, attributes = reference.rpartition(":")
    found: Any = _import_file(Path(name).resolve()) if name.endswith(".py") else importlib.import_module(name)
    for attribute in attributes.split("."):
        if not hasattr(found, attribute):
            hint = suggestion(attribute, dir(found))
            raise AdapMenError(
                f"{name} has no '{attribute}'.{hint} Name the expert's function or class after the colon."
            )
        found = getattr(found, attribute)
    return found


def _import_file(path: Path) -> ModuleType:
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
