"""Decide for every command what its `--out` may replace."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from adapmen_ray.errors import AdapMenError


def add_out_file(parser: argparse.ArgumentParser, meaning: str, default: Path | None = None) -> None:
    parser.add_argument("--out", type=Path, default=default, metavar="FILE", help=meaning)
    parser.add_argument("--force", action="store_true", help="replace a file that this command did not write")


def claim_out_files(*paths: Path, is_own: Callable[[Path], bool], force: bool) -> None:
    """Find out before any work, and before any of these files is written, whether all of them may be.

    `is_own` reads from a file whether the same command wrote it. No command writes links, and `--force` replaces a
    link and not its target.
    """
    from adapmen_ray.runs.reserved_paths import keep_out_of_runs

    for path in paths:
        keep_out_of_runs(path)
        if path.exists() and not path.is_file():
            raise AdapMenError(f"Cannot write {path}, which is a folder or a device. Give --out the name of a file.")
        if not force and (path.is_symlink() or (path.exists() and not _recognises(is_own, path))):
            kind = "as a link" if path.is_symlink() else "and is not known to come from this same command"
            raise AdapMenError(f"{path} already exists, {kind}. Choose another --out, or add --force to replace it.")
    for folder in {path.parent for path in paths}:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise AdapMenError(f"Cannot write in {folder}: {error.strerror}. Choose another --out.") from None


def _recognises(is_own: Callable[[Path], bool], path: Path) -> bool:
    try:
        return is_own(path)
    except Exception:  # The file may hold anything, and each format's reader has errors of its own.
        return False
