"""The files of a run folder that hold rows. Only the learner uses them, so no row passes through the driver."""

from adapmen_ray.core.messages import Rows, SampleBatch
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LabelLog


class LearnerStore:
    """It lives on the node that has the folder: in the learner actor, or in an actor of its own."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._log = folder, LabelLog(folder.labels)

    def write_labels(self, round_number: int, labels: Rows, note: str, history: Rows) -> None:
        self._log.write(round_number, labels, note, history)

    def stored_rounds(self) -> int:
        return self._log.rounds()

    def read_round(self, round_number: int) -> SampleBatch:
        return self._log.read(round_number)

    def write_checkpoint(self, state: Rows) -> None:
        checkpoints.write(self._folder, state)

    def read_checkpoint(self) -> tuple[Rows | None, list[str]]:
        return checkpoints.read_newest(self._folder)

    def close(self) -> None:
        """Nothing is left open between calls."""
