"""The driver starts the learner actor from what is on disk, and again after it is lost."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from adapmen_ray import findings
from adapmen_ray.core.messages import Rows
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.actors import Actor, ActorLostError, Future, NodeLostError, finished
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.learner_actor import LearnerActor, RoundResult
from adapmen_ray.fleet.objects import ObjectLostError
from adapmen_ray.fleet.placement import LearnerPlacement
from adapmen_ray.fleet.shipping import UserCode
from adapmen_ray.fleet.worker_group import MOST_LOSSES
from adapmen_ray.recipe import Recipe
from adapmen_ray.runs.folder import RunFolder

logger = logging.getLogger(__name__)

T = TypeVar("T")
PLACING_SECONDS = 20  # Under `auto`, a GPU that is still held after this, or whose node has gone, is given up.
GPU_LOOKOUT_SECONDS = 5


class LearnerClient:
    """The actor starts at once, so that it imports torch while the rollout actors make their environments."""

    def __init__(self, job: Job, placement: LearnerPlacement | None, code: UserCode | None) -> None:
        self._settings, self._placement = job.settings, placement
        self._first_weights = job.first_student.weights if job.first_student else None
        self._options = placement.options() if placement else None
        self._lookout_seconds, self._looked = float(GPU_LOOKOUT_SECONDS), time.monotonic()
        self.actor = Actor[LearnerActor]("The learner", "LearnerActor", self._options, code)
        self.actor.timeout = job.settings.actor_timeout
        self._start()

    def _start(self) -> None:
        self._writing: Future[None] | None = None
        self._placed = self.actor.ping()
        self._started = self.actor.create(LearnerActor, self._settings)

    def _start_with(self, options: dict[str, Any]) -> None:
        self._options = options
        self.actor.replace(options)
        self._start()

    def replace(self, was_lost: bool = True) -> None:
        assert self._placement is not None
        if was_lost:
            self.actor.timeout = self.actor.timeout and 2 * self.actor.timeout  # It may only have been slow.
        self._start_with(self._placement.options())

    @property
    def _asks_for_gpu(self) -> bool:
        return "num_gpus" in (self._options or {})

    def could_move_to_gpu(self) -> bool:
        """Say whether a GPU has come free. A synchronous run stays, since on a GPU it would no longer repeat."""
        if not (self._placement and self._placement.may_move and self._settings.max_lag) or self._asks_for_gpu:
            return False
        if time.monotonic() - self._looked < self._lookout_seconds:
            return False
        self._looked = time.monotonic()
        return self._placement.sees_free_gpu()

    def build(self, recipe: Recipe, pacing: Pacing) -> str:
        """Build the learner, and return the words that say where it runs."""
        self._await_place()
        self._started.result()
        notes = self.actor.call(LearnerActor.build, recipe, pacing, self._first_weights).result()
        logger.info("The learner runs on the %s.", notes.name)
        if notes.warning:
            findings.warn("gpu-unused", notes.warning)
        return notes.name

    def _await_place(self) -> None:
        placement = self._placement
        is_optional = placement is not None and placement.may_move and self._asks_for_gpu
        if placement and is_optional and not finished([self._placed], max(PLACING_SECONDS - self._placed.seconds, 1)):
            logger.warning("No GPU is free, so the learner takes the CPU for now.")
            self._lookout_seconds *= 2  # Parts of several GPUs may add up to one that is never free.
            self._start_with(placement.on_cpu())
        if not finished([self._started], self._settings.actor_timeout):
            raise AdapMenError("The learner cannot be placed. Check `ray status`, or set learner.device=cpu.")

    def parked_state(self) -> Rows:
        """Leave the learner's state in the object store, and return it as an argument for the next learner."""
        state = self.actor.call(LearnerActor.state)
        self.actor.ping().result()
        return state.as_argument()

    def catch_up(self, folder: RunFolder) -> Iterator[RoundResult]:
        """Load the newest checkpoint, if there is one, and then learn every later round again."""
        driver_node = self._placement.driver_node if self._placement else None
        for warning in self.actor.call(LearnerActor.open_folder, folder, driver_node).result():
            logger.warning("%s", warning)
        while result := self.actor.call(LearnerActor.repeat_stored_round).result():
            yield result

    def start_writing_checkpoint(self) -> None:
        """Ask for the write without waiting, as the learner may be in mid-round. A failure shows at the next one."""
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
    """Do `work` again after the loss of the learner. The worker group deals with the loss of its own actors."""
    losses, was_lost = 0, False
    while True:
        try:
            if was_lost and restart_learner:
                restart_learner()
            return work()
        except (ActorLostError, ObjectLostError) as loss:
            losses, was_lost = losses + (not isinstance(loss, NodeLostError)), True
            if restart_learner is None:
                raise AdapMenError(f"{loss} With a run folder, it would restart from its checkpoint.") from None
            if losses >= MOST_LOSSES:
                raise AdapMenError(
                    f"{loss} That happened {losses} times in a row. Check its memory, or raise actor_timeout."
                ) from None
            logger.warning("%s It restarts from its checkpoint.", loss)
