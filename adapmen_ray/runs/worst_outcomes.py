"""Write and read `worst-outcomes.json`, for which every later verdict on the run's student must allow."""

import contextlib
from collections.abc import Iterable

from adapmen_ray.core.messages import Episode
from adapmen_ray.runs.episode_table import read_episode_table
from adapmen_ray.runs.files import DamagedFileError, open_record, write_record
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.verdict.worst import Worst, worst_in, worst_of

_FORMAT = ("adapmen-worst-outcomes", 1)


class WorstSeen:
    """This follows the worst outcomes of a run. Its folder gets each new one at once, so that it outlasts a kill."""

    def __init__(self, folder: RunFolder | None = None, writes: bool = True) -> None:
        self.outcomes = read_worst(folder) if folder else {}
        self._file = folder.worst_outcomes if folder and writes else None

    def add(self, episodes: Iterable[Episode]) -> None:
        self.take_on(worst_in(episodes))

    def take_on(self, others: Worst) -> None:
        before, self.outcomes = self.outcomes, worst_of(self.outcomes, others)
        if self._file and self.outcomes != before:
            write_record(self._file, _FORMAT, worst=self.outcomes)


def read_worst(folder: RunFolder) -> Worst:
    """Return the worst outcomes. Without a whole file, they are found again in the run's other records."""
    with contextlib.suppress(DamagedFileError), open_record(folder.worst_outcomes, _FORMAT) as record:
        return {name: float(value) for name, value in record["worst"].items()}
    known = [worst_in(LabelLog(folder.labels).steps_and_episodes()[1])] if folder.labels.is_dir() else []
    with contextlib.suppress(DamagedFileError):
        for row in (*read_episode_table(folder.test_episodes), *folder.read_rows(folder.validation)):
            named = {name.replace("info_sum/", "info."): value for name, value in row.items() if value is not None}
            known.append({name: value for name, value in named.items() if name == "return" or name.startswith("info.")})
    return worst_of(*known)
