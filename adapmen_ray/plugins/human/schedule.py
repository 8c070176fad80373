"""Run at a person's pace: they never wait for the learner, and what they teach is stored at once."""

from collections.abc import Iterator
from typing import Any

from adapmen_ray.fleet.learner_actor import RoundResult
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.worker_group import RolloutActor
from adapmen_ray.fleet.workers.rollout import SampleResult


class PersonSchedule(Schedule):
    """A PersonSchedule lets the actor that has the person's attention run any number of rounds ahead."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_engaged = dict.fromkeys(self._workers.actors, True)

    @property
    def awaits_answers(self) -> bool:
        return self.has_ended and (self.is_sampling or self._learning is not None)

    def next_round(self) -> RoundResult | None:
        return None if self.has_ended and not self.awaits_answers else super().next_round()

    def _accept(self, actor: RolloutActor, result: SampleResult) -> None:
        self._is_engaged[actor] = result.status.is_engaged
        if result.status.is_finished:
            self.has_ended, self._last_step = True, 0
        if not result.is_empty:
            super()._accept(actor, result)

    def _hand_out_steps(self) -> None:
        is_mid_round = self._is_mid_synchronous_round
        super()._hand_out_steps()
        for actor in list(self._idle):
            if self._is_engaged[actor] and not is_mid_round and self._issued_steps() < self._last_step:
                self._request_share(actor, self._last_step)

    def _shares(self, actors: list[RolloutActor]) -> dict[RolloutActor, float]:
        return dict.fromkeys(actors, 1 / len(actors))

    def _fewest_steps_to_learn(self) -> float:
        return 0

    def last_rounds(self) -> Iterator[RoundResult]:
        self._last_step = 0
        for actor in self._workers.ready:
            self._request(actor, 0)
        while self._sampling or self._collected or self._learning:
            if result := self._advance():
                yield result
