"""Run at a person's pace: they never wait for the learner, and what they teach is stored at once."""

from adapmen_ray.fleet.cadence import Cadence
from adapmen_ray.fleet.worker_group import RolloutActor
from adapmen_ray.plugins.human.sampler import PersonStatus


class PersonCadence(Cadence):
    """A PersonCadence lets the actor that has the person's attention run any number of rounds ahead."""

    is_live = True

    def note(self, actor: RolloutActor, status: PersonStatus | None) -> None:
        if status:
            self._statuses[actor], self.has_ended = status, self.has_ended or status.is_finished

    def awaits_answers(self, is_busy: bool, has_steps_left: bool) -> bool:
        return self.has_ended and is_busy

    def may_run_ahead(self, actor: RolloutActor) -> bool:
        return actor not in self._statuses or self._statuses[actor].is_engaged
