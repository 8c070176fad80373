"""Define what the readers of model files share: the size limits, the refusal, and the options that a user may give."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

MAX_BYTES = 512 * 2**20

NO_STATISTICS = "none"
ONLY_FOR_FILES = (
    "only a Stable-Baselines3 zip or an ONNX file takes expert_vecnormalize, expert_hold_constants or expert_rescale. "
    "Drop that setting."
)


class Refusal(Exception):
    """A reader raises this with the cause and the remedy. The reader's caller adds the file's name."""


def check_size(size: int, what: str = "it") -> None:
    if size > MAX_BYTES:
        raise Refusal(
            f"{what} takes {size / 2**20:,.0f} MiB, and the limit is {MAX_BYTES // 2**20} MiB. "
            "Load a larger model in your own file.py:attr."
        )


def check_unpacked_size(archive: zipfile.ZipFile) -> None:
    # Readers stop at the size that a member declares, so a file gains nothing by understating it.
    check_size(sum(member.file_size for member in archive.infolist()), "unpacked, it")


@dataclass(frozen=True)
class FileOptions:
    """FileOptions holds the `expert_` settings of the same names, which say what a model file itself does not."""

    vecnormalize: str | None = None
    rescale: bool | None = None
    hold_constants: bool | None = None

    @property
    def statistics_file(self) -> Path | None:
        return None if self.vecnormalize in (None, NO_STATISTICS) else Path(str(self.vecnormalize)).expanduser()
