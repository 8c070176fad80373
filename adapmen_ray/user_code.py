"""The user's own Python files: importing what they name, and sending it to nodes that share no disk."""

import contextlib
import hashlib
import importlib
import importlib.util
import modulefinder
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from adapmen_ray.errors import AdapMenError, suggestion

MAX_BYTES = 50 * 2**20
_copies: dict[Path, Path] = {}  # From a path on the driver to its copy on this node.
_scratch: list[tempfile.TemporaryDirectory[str]] = []


@dataclass(frozen=True)
class UserCode:
    """Source files that travel with a job."""

    files: dict[Path, bytes] = field(default_factory=dict)
    roots: tuple[Path, ...] = ()  # The folders from which they are imported.

    def install(self) -> None:
        """Where this node has the very same files, they are used in place, beside any data that they read."""
        roots = self.roots
        if not all(_holds(path, source) for path, source in self.files.items()):
            _scratch.append(tempfile.TemporaryDirectory(prefix="adapmen-code-"))
            _copies.update({path: Path(_scratch[-1].name, *path.parts[1:]) for path in (*self.files, *roots)})
            for path, source in self.files.items():
                _copies[path].parent.mkdir(parents=True, exist_ok=True)
                _copies[path].write_bytes(source)
            sys.path[:0] = [str(_copies[root]) for root in roots]
        sys.path += [str(root) for root in roots if str(root) not in sys.path]
        importlib.invalidate_caches()


def check_reference(key: str, reference: str) -> None:
    """Refuse a setting that cannot name any code. This runs none."""
    module, colon, attribute = reference.rpartition(":")
    if not (colon and module and attribute):
        raise AdapMenError(
            f"{key}={reference} does not say which function or class. Write file.py:attr or package.module:attr."
        )
    if module.endswith(".py") and not _copies.get(path := Path(module).expanduser(), path).is_file():
        raise AdapMenError(f"{key}={reference}: there is no file {module}. Check the path.")


def import_attribute(reference: str) -> Any:
    """`reference` is `file.py:attr` or `package.module:attr`."""
    name, _, attributes = reference.rpartition(":")
    found: Any = _import_file(Path(name)) if name.endswith(".py") else importlib.import_module(name)
    for attribute in attributes.split("."):
        if not hasattr(found, attribute):
            hint = suggestion(attribute, dir(found))
            raise AdapMenError(f"{name} has no '{attribute}'.{hint} Name the function or class after the colon.")
        found = getattr(found, attribute)
    return found


def _import_file(file: Path) -> ModuleType:
    path = _copies.get(file, file).resolve()
    name = f"adapmen_user_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]}"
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


def gather(names: Iterable[str]) -> UserCode:
    """Those files or modules, and what they import from their own folder. Installed packages are left out."""
    files, roots = dict[Path, bytes](), dict[Path, None]()
    for name in names:
        root = Path(name).parent if name.endswith(".py") else _root_of(name.partition(".")[0])
        if root is None:
            continue
        finder = modulefinder.ModuleFinder([str(root)])
        # A file that cannot be followed still travels, and its own error comes when it is imported.
        with contextlib.suppress(ImportError, SyntaxError, ValueError, AttributeError):
            finder.run_script(name) if name.endswith(".py") else finder.import_hook(name)
        found = [getattr(module, "__file__", None) for module in finder.modules.values()] + [name]
        files |= {Path(file): Path(file).read_bytes() for file in found if file and file.endswith(".py")}
        roots[root] = None
    if sum(map(len, files.values())) > MAX_BYTES:
        raise AdapMenError(f"Your code takes over {MAX_BYTES >> 20} MiB. Install it on every node as a package.")
    return UserCode(files, tuple(roots))


def _root_of(top_module: str) -> Path | None:
    """None for what every node has anyway."""
    if top_module in ("__main__", __package__, *sys.stdlib_module_names):
        return None
    try:
        spec = importlib.util.find_spec(top_module)
    except (ImportError, ValueError):
        return None
    if spec is None or not spec.has_location or spec.origin is None:
        return None
    file = Path(spec.origin).absolute()
    if {"site-packages", "dist-packages"} & set(file.parts):
        return None
    return file.parents[1] if spec.submodule_search_locations else file.parent


def _holds(path: Path, source: bytes) -> bool:
    try:
        return path.read_bytes() == source
    except OSError:
        return False
