"""The learner keeps its state on disk in the newest checkpoint, the one before it, and the label log."""

from pathlib import Path

from adapmen_ray.core.messages import Rows, SampleBatch, section
from adapmen_ray.runs.files import DamagedFileError, checksum_of, read_arrays, write_arrays
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.journal import Journal
from adapmen_ray.runs.label_log import LabelLog

_FORMAT = ("adapmen-checkpoint", 2)


def write(folder: RunFolder, state: Rows) -> None:
    if folder.checkpoint.exists():
        folder.checkpoint.replace(folder.previous_checkpoint)
    write_arrays(folder.checkpoint, state, *_FORMAT, checksum=checksum_of(state))


def read(path: Path) -> Rows:
    state, header = read_arrays(path, *_FORMAT)
    if header.get("checksum") != checksum_of(state):
        raise DamagedFileError(f"{path} is damaged.")
    return state


def read_newest(folder: RunFolder) -> tuple[Rows | None, list[str]]:
    """Return the newest whole state and any notices. With none, the labels are learnt again from the start."""
    notices: list[str] = []
    for path in filter(Path.exists, (folder.checkpoint, folder.previous_checkpoint)):
        try:
            return read(path), notices
        except DamagedFileError:
            notices.append(f"{path} is damaged, so the learner goes back further and repeats the rounds since.")
    return None, notices


def counts_in(folder: RunFolder) -> list[dict[str, int]]:
    """Return the run's counts as each checkpoint has them."""
    paths = filter(Path.exists, (folder.previous_checkpoint, folder.checkpoint))
    states = (read_arrays(path, *_FORMAT, prefix="counts/")[0] for path in paths)
    return [{name: int(value) for name, value in section(state, "counts").items()} for state in states]


class LearnerStore:
    """Only the learner uses the files that hold rows, so that no row passes through the driver.

    The store lives on the node that has the folder, either in the learner actor or in an actor of its own.
    """

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._log = folder, LabelLog(folder.labels)
        self._journal = Journal(folder.journal)
        self._journal.clear_marks(self._log.rounds())

    def write_labels(
        self, round_number: int, labels: Rows, note: str, history: Rows, derived: Rows, journal_files: list[str]
    ) -> None:
        self._journal.mark(journal_files, round_number)
        self._log.write(round_number, labels, note, history, derived)
        if journal_files:
            self._journal.clear_marks(round_number)

    def read_journal(self, names: list[str]) -> list[SampleBatch]:
        return [batch for name in names if (batch := self._journal.batch(name))]

    def stored_rounds(self) -> int:
        return self._log.rounds()

    def read_round(self, round_number: int) -> SampleBatch:
        return self._log.read(round_number)

    def write_checkpoint(self, state: Rows) -> None:
        write(self._folder, state)

    def read_checkpoint(self) -> tuple[Rows | None, list[str]]:
        return read_newest(self._folder)

    def close(self) -> None:
        """Do nothing, since nothing is left open between calls."""
