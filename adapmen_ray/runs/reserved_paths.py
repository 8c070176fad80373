"""Keep what a command writes out of the files of other runs."""

import os
from pathlib import Path

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.folder import FORMAT, RunFolder


def keep_out_of_runs(path: Path) -> None:
    """Refuse a path that is or leads to a stored file of any run, or that lies in one of a run's own folders."""
    real = os.path.realpath
    for spelling in (Path(os.path.abspath(path)), Path(real(path.parent), path.name), Path(real(path))):
        for entry in (spelling, *spelling.parents):
            run = RunFolder(entry.parent)
            is_reserved = entry.name.lower() in (each.name for each in run.entries())  # Some file systems ignore case.
            if is_reserved and run.marker.is_file() and FORMAT[0].encode() in run.marker.read_bytes():
                raise AdapMenError(
                    f"{path} belongs to the run in {run.path}, and not even --force writes there. Choose another --out."
                )
