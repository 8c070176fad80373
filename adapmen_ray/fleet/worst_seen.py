"""Follow the worst outcomes of a run through training, validation and the test."""

from collections.abc import Iterable

from adapmen_ray.core.messages import Episode
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.worst_outcomes import read_worst, write_worst
from adapmen_ray.verdict.worst import Worst, worst_in, worst_of


class WorstSeen:
    """A run folder gets each new worst outcome at once, so that it outlasts a kill."""

    def __init__(self, folder: RunFolder | None) -> None:
        self._folder, self.outcomes = folder, read_worst(folder) if folder else {}

    def add(self, episodes: Iterable[Episode]) -> None:
        self.take_on(worst_in(episodes))

    def take_on(self, others: Worst) -> None:
        before, self.outcomes = self.outcomes, worst_of(self.outcomes, others)
        if self._folder and self.outcomes != before:
            write_worst(self._folder, self.outcomes)
