"""The driver finds the journal files of lost actors and of earlier runs, and has the learner store their answers."""

from collections import Counter
from typing import NamedTuple

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.fleet.workers.rollout import SampleResult
from adapmen_ray.rollout.journal import prefix_of
from adapmen_ray.runs.journal import Journal


class Remains(NamedTuple):
    """This is what the journal says of an actor that is gone."""

    queries_spent: int | None  # Of its open grant. It is negative if credit comes back, and None if nobody can say.
    next_episode: int = 0


class Recovery:
    """A file is an orphan once no batch will bring its answers. With no run folder there is nothing to recover."""

    def __init__(self, journal: Journal | None, budget: Budget) -> None:
        self._journal, self._budget = journal, budget
        self._counted: set[str] = set()  # The files whose queries the ledger has been told of.
        self._credit: Counter[int] = Counter()  # Under `ask=later`, what each actor has been paid and has not used.
        self._orphans: set[str] = set()

    def note(self, actor: int, result: SampleResult) -> None:
        self._credit[actor] += result.queries_spent - result.queries
        if result.journal:
            self._counted.add(result.journal)

    def forget_credit(self, actor: int) -> None:
        self._credit.pop(actor, None)

    def adopt(self, actor: int | None = None) -> Remains:
        """Take over the files of an actor that is gone, or those of all actors once none is working."""
        if self._journal is None:
            return Remains(None)
        names = self._journal.names("" if actor is None else prefix_of(actor))
        files = {name: self._journal.read(name) for name in names if name not in self._counted}
        lost = sum(entries[-1].pending for entries in files.values() if entries)
        if lost:
            self._budget.lost += lost
            self._budget.save()
        for name in files:
            self._journal.close_abandoned(name)
        self._counted.update(names)
        self._orphans.update(names)
        entries = [entry for each in files.values() for entry in each]
        spent = lost + sum(entry.queries for entry in entries) - (0 if actor is None else self._credit.pop(actor, 0))
        return Remains(spent, max((entry.next_episode for entry in entries), default=0))

    def put_back(self, names: list[str]) -> None:
        """Take the files of batches that will not be learnt after all."""
        self._orphans.update(names)

    def take_orphans(self) -> list[str]:
        orphans, self._orphans = sorted(self._orphans), set()
        return orphans


def unused_episode(journal: Journal) -> int:
    """Return a number above that of every episode in the journal."""
    return max((entry.next_episode for name in journal.names() for entry in journal.read(name)), default=0)
