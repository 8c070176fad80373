"""Find out before training, and not after it, that a requirement could never be met."""

import logging
import math
from collections.abc import Sequence

from adapmen_ray.core.messages import Episode
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.registry import HUMAN
from adapmen_ray.verdict.requirements import Trials, fewest_episodes, judge

logger = logging.getLogger(__name__)


def check_requirements(job: Job) -> None:
    settings, limits = job.settings, job.settings.require.limits
    if limits and not job.test_episodes:
        raise AdapMenError("Requirements are judged on the test episodes. Drop eval.episodes=0.")
    if "share" in limits and not (job.expert and settings.eval.expert):
        remedy = "Set eval.expert=true" if job.expert else "Name an expert that is a program"
        raise AdapMenError(f"require.share needs the expert's test episodes. {remedy}, or use require.return.")
    if settings.require.stop and settings.expert == HUMAN:
        raise AdapMenError("A person would have to wait for every validation. Drop require.stop.")
    for name, limit in limits.items():
        if (fewest := fewest_episodes(name, limit)) > job.test_episodes:
            needed = f"only eval.episodes={fewest} or more can" if fewest < math.inf else "no number of episodes can"
            logger.warning("Even for a flawless student, %s show that require.%s=%g is met.", needed, name, limit)


def tell_of_unmeasured(limits: dict[str, float], episodes: Sequence[Episode]) -> None:
    """Say so if a requirement is about something that the student's first validation did not report."""
    for each in judge({name: limit for name, limit in limits.items() if name != "share"}, Trials(episodes)):
        if each.interval is None:
            logger.warning("So far, require.%s cannot be judged. %s", each.name, each.problem)
