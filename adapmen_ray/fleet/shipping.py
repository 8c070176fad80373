"""Send the user's own Python files, and the data that they open, to nodes that share no disk."""

import ast
import contextlib
import importlib
import importlib.util
import itertools
import logging
import modulefinder
import os
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from adapmen_ray.errors import AdapMenError
from adapmen_ray.user_code import copies

logger = logging.getLogger(__name__)

MAX_BYTES = 50 * 2**20
MAX_DATA_BYTES = 512 * 2**20
_scratch: list[tempfile.TemporaryDirectory[str]] = []


@dataclass(frozen=True)
class UserCode:
    """UserCode holds the source files that travel with a job, and the data that they open."""

    files: dict[Path, bytes] = field(default_factory=dict)
    roots: tuple[Path, ...] = ()  # The folders from which they are imported.
    data: dict[Path, bytes] = field(default_factory=dict)
    working_folder: Path | None = None  # The driver's, if some data is named from there.

    def __bool__(self) -> bool:
        return bool(self.files or self.data)

    def install(self) -> None:
        """Make the code and data available on this node.

        If it has the same code and all the data, use them in place.
        """
        roots, folders = self.roots, [self.working_folder] if self.working_folder else []
        has_code = all(_holds(path, source) for path, source in self.files.items())
        if not (has_code and all(path.exists() for path in (*self.data, *folders))):
            _scratch.append(tempfile.TemporaryDirectory(prefix="adapmen-code-"))
            contents = self.data | self.files
            copies.update({path: Path(_scratch[-1].name, *path.parts[1:]) for path in (*contents, *roots, *folders)})
            for path, content in contents.items():
                copies[path].parent.mkdir(parents=True, exist_ok=True)
                copies[path].write_bytes(content)
            sys.path[:0] = [str(copies[root]) for root in roots]
        for folder in folders:
            copies.get(folder, folder).mkdir(parents=True, exist_ok=True)
            os.chdir(copies.get(folder, folder))
        sys.path += [str(root) for root in roots if str(root) not in sys.path]
        importlib.invalidate_caches()


def gather(names: Iterable[str], data: Iterable[str] = ()) -> UserCode:
    """Collect the named files or modules, what they import from their own folder, and their data.

    Installed packages are left out.
    """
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
    listed, found_from = _listed_files(data), _files_named_in(files)
    working_folder = Path.cwd() if listed or Path.cwd() in found_from.values() else None
    return UserCode(files, tuple(roots), _read_data(listed, found_from), working_folder)


def _files_named_in(sources: dict[Path, bytes]) -> dict[Path, Path]:
    """Find the files that strings in the sources name, and map each to the folder that its name is relative to."""
    found = {}
    for path, source in sources.items():
        for name, folder in itertools.product(_file_names_in(source), (path.parent, Path.cwd())):
            if os.path.isfile(file := Path(os.path.normpath(folder / name))) and file not in sources:
                found[file] = folder
    return found


def _file_names_in(source: bytes) -> set[str]:
    """Return the strings in the source that could be the relative path of a file."""
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return set()
    strings = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return {text for text in strings if len(text) < 256 and not os.path.isabs(text) and Path(text).suffix}


def _listed_files(names: Iterable[str]) -> list[Path]:
    files: list[Path] = []
    for path in (Path(os.path.abspath(os.path.expanduser(name))) for name in names):
        if not path.exists():
            raise AdapMenError(f"files names {path}, which does not exist. Check the path.")
        files += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return files


def _read_data(listed: list[Path], found: Iterable[Path]) -> dict[Path, bytes]:
    """Read the data files. Files that were only found may be on every node already, so too many is only a warning."""
    remedy = f"over {MAX_DATA_BYTES >> 20} MiB. Put it on every node, as with the cluster file's file_mounts."
    if sum(path.stat().st_size for path in listed) > MAX_DATA_BYTES:
        raise AdapMenError(f"What `files` names takes {remedy}")
    data = {path: path.read_bytes() for path in listed}
    for path in sorted(set(found) - data.keys()):
        if path.stat().st_size + sum(map(len, data.values())) > MAX_DATA_BYTES:
            logger.warning("%s is not sent to other nodes, since your data would take %s", path, remedy)
        elif os.access(path, os.R_OK):
            data[path] = path.read_bytes()
    return data


def _root_of(top_module: str) -> Path | None:
    """Return the folder from which a module is imported, or None for a module that every node has anyway."""
    if top_module in ("__main__", "adapmen_ray", *sys.stdlib_module_names):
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
