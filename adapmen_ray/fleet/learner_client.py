"""The driver's side of the learner actor: starting it from what is on disk, and again after it is lost."""

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

from adapmen_ray.core.pacing import Pacing
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.actors import Actor, ActorLostError, Future, finished
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.learner_actor import LearnerActor, RoundResult
from adapmen_ray.fleet.objects import ObjectLostError
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.worker_group import MOST_LOSSES
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture

logger = logging.getLogger(__name__)

T = TypeVar("T")


class LearnerClient:
    """The actor starts at once, so that it imports torch while the rollout actors make their environments."""

    def __init__(self, job: Job, placement: Placement) -> None:
        self._settings, self._driver_node = job.settings, placement.driver_node
        self._first_weights = job.first_student.weights if job.first_student else None
        code = job.code if job.settings.actors else None
        self.actor = Actor[LearnerActor]("The learner", "LearnerActor", placement.learner, code)
        self.actor.timeout = job.settings.actor_timeout
        self._start()

    def _start(self) -> None:
        self._writing: Future[None] | None = None
        self._started = self.actor.create(LearnerActor, self._settings)

    def replace(self) -> None:
        self.actor.replace()
        self.actor.timeout = self.actor.timeout and 2 * self.actor.timeout  # It may only have been slow.
        self._start()

    def build(self, settings: Settings, architecture: Architecture, pacing: Pacing) -> str:
        """Returns the words that say where the learner runs."""
        if not finished([self._started], settings.actor_timeout):
            raise AdapMenError("The learner cannot be placed. Check `ray status`, or set learner.device=cpu.")
        self._started.result()
        return self.actor.call(LearnerActor.build, settings, architecture, pacing, self._first_weights).result()

    def catch_up(self, folder: RunFolder) -> Iterator[RoundResult]:
        """From the newest checkpoint, if there is one, and then through every later round."""
        for warning in self.actor.call(LearnerActor.open_folder, folder, self._driver_node).result():
            logger.warning("%s", warning)
        while result := self.actor.call(LearnerActor.repeat_stored_round).result():
            yield result

    def start_writing_checkpoint(self) -> None:
        """The learner may be in mid-round, so nothing waits. A failure comes out at the next checkpoint."""
        self._await_writing()
        self._writing = self.actor.call(LearnerActor.write_checkpoint)

    def checkpoint_now(self) -> None:
        self._await_writing()
        self.actor.call(LearnerActor.take_checkpoint).result()
        self.actor.call(LearnerActor.write_checkpoint).result()

    def _await_writing(self) -> None:
        writing, self._writing = self._writing, None
        if writing:
            writing.result()


def despite_losses(work: Callable[[], T], restart_learner: Callable[[], None] | None) -> T:
    """Does `work` again after the loss of the learner. The worker group deals with the loss of its own actors."""
    losses = 0
    while True:
        try:
            if losses and restart_learner:
                restart_learner()
            return work()
        except (ActorLostError, ObjectLostError) as loss:
            losses += 1
            if restart_learner is None:
                raise AdapMenError(f"{loss} With a run folder, it would restart from its checkpoint.") from None
            if losses >= MOST_LOSSES:
                raise AdapMenError(
                    f"{loss} That happened {losses} times in a row. Check its memory, or raise actor_timeout."
                ) from None
            logger.warning("%s It restarts from its checkpoint.", loss)
