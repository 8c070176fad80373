"""The schedule when a person sets the pace: they never wait for the learner, and what they teach is stored at once."""

from collections.abc import Iterator

from adapmen_ray.fleet.crew import Crew
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.fleet.learner_post import Round
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.worker import Receipt
from adapmen_ray.human.worker import PersonReceipt
from adapmen_ray.settings.schema import Settings


class PersonSchedule(Schedule):
    def __init__(self, settings: Settings, crew: Crew, learner: Host) -> None:
        super().__init__(settings, crew, learner)
        self._is_engaged = dict.fromkeys(crew.hosts, True)

    def _accept(self, actor: Host, receipt: Receipt) -> None:
        assert isinstance(receipt, PersonReceipt)
        self._is_engaged[actor] = receipt.is_engaged
        if not receipt.is_empty:
            super()._accept(actor, receipt)

    def _may_run_ahead(self, actor: Host) -> bool:
        return self._is_engaged[actor]

    def _shares(self, actors: list[Host]) -> dict[Host, float]:
        return dict.fromkeys(actors, 1 / len(actors))

    def _fewest_steps_to_learn(self) -> float:
        return 0

    def last_rounds(self) -> Iterator[Round]:
        self._budget = 0
        for actor in self._crew.ready:
            self._request(actor, 0)
        while self._sampling or self._collected or self._learning:
            if result := self._advance():
                yield result
