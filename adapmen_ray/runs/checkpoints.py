"""The learner's state on disk: the newest checkpoint, and the one before it."""

import zlib

from adapmen_ray.core.messages import Rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import NewerFormatError, read_arrays, write_arrays
from adapmen_ray.runs.folder import RunFolder

_FORMAT = ("adapmen-checkpoint", 1)


def write(folder: RunFolder, state: Rows) -> None:
    if folder.checkpoint.exists():
        folder.checkpoint.replace(folder.previous_checkpoint)
    write_arrays(folder.checkpoint, state, *_FORMAT, checksum=_checksum(state))


def read_newest(folder: RunFolder) -> tuple[Rows | None, list[str]]:
    """The state, and warnings for the user. With no whole checkpoint, the labels are learnt again from the start."""
    warnings: list[str] = []
    for path in (folder.checkpoint, folder.previous_checkpoint):
        if path.exists():
            try:
                state, header = read_arrays(path, *_FORMAT)
                if header.get("checksum") == _checksum(state):
                    return state, warnings
            except NewerFormatError:
                raise
            except AdapMenError:
                pass
            warnings.append(f"{path} is damaged, so the learner goes back further and repeats the rounds since.")
    return None, warnings


def _checksum(state: Rows) -> int:
    checksum = 0
    for name in sorted(state):
        checksum = zlib.crc32(state[name].tobytes(), zlib.crc32(name.encode(), checksum))
    return checksum
