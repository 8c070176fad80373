"""Bringing the learner up to what is on disk: at the start of a run, and after it is lost."""

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.crew import MOST_LOSSES
from adapmen_ray.fleet.hosts import Host, HostLostError
from adapmen_ray.fleet.learner_post import Round
from adapmen_ray.fleet.parcel import ParcelLostError
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.journal import Journal

logger = logging.getLogger(__name__)

T = TypeVar("T")


def catch_up(learner: Host, folder: RunFolder) -> Iterator[Round]:
    """From the newest checkpoint, if there is one, and then through every later round."""
    if state := checkpoints.read_newest(folder):
        learner.call("restore", state).result()
    for chunk in Journal(folder.labels).read_after(int(state["counts/round"]) if state else 0):
        yield learner.call("relearn", chunk).result()


def despite_losses(work: Callable[[], T], restart_learner: Callable[[], None] | None) -> T:
    """Does `work` again after the loss of the learner. The crew deals with the loss of its own actors."""
    losses = 0
    while True:
        try:
            if losses and restart_learner:
                restart_learner()
            return work()
        except (HostLostError, ParcelLostError) as loss:
            losses += 1
            if restart_learner is None:
                raise AdapMenError(f"{loss} With a run folder, it would restart from its checkpoint.") from None
            if losses >= MOST_LOSSES:
                raise AdapMenError(f"{loss} That happened {losses} times in a row. Check its memory.") from None
            logger.warning("%s It restarts from its checkpoint.", loss)
