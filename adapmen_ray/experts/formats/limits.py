"""What a model file may not exceed."""

import zipfile

MAX_BYTES = 512 * 2**20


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
