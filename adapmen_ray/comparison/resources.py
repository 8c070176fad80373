"""Decide what each run of a comparison reserves. A run's own process must be on this node, with the run folders."""

import logging
import math
import os
from collections.abc import Sequence

import ray

from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.placement import ActorNeeds, check_room, this_node, trial_bundles
from adapmen_ray.settings.schema import Settings

logger = logging.getLogger(__name__)

Bundles = list[dict[str, float]]
_HEAD = "node:__internal_head__"


def bundles_for(runs: Sequence[Settings]) -> list[Bundles]:
    cluster, here = ray.cluster_resources(), next(node for node in ray.nodes() if node["NodeID"] == this_node())
    for each in runs:
        check_room(each.actors, ActorNeeds.of(each), cluster, "the cluster has")
    own = here["Resources"]
    pin = _HEAD if _HEAD in own else f"node:{here['NodeManagerAddress']}"
    if own.get("CPU", 0) < 1 and not all(settings.actors for settings in runs):
        logger.warning(
            "This node offers Ray no CPU, but runs with actors=0 stay on it. actors=1 samples on the others."
        )
    return [_with_actors(each, cluster, pin) if each.actors else _in_one_process(each, own, pin) for each in runs]


def _in_one_process(settings: Settings, own: dict[str, float], pin: str) -> Bundles:
    if settings.learner.device == "gpu" and not own.get("GPU"):
        raise AdapMenError(
            "learner.device=gpu, but with actors=0 a run stays on this node, which has no GPU. Set actors=1."
        )
    at_once = int(own.get("CPU", 0)) or os.cpu_count() or 1
    first, *rest = trial_bundles(settings, ActorNeeds.of(settings), _share(_left_by_pool(settings, own), at_once))
    if own.get("CPU", 0) < 1:  # The pin then limits how many run at once.
        return [first | {"CPU": 0, pin: _share(1, at_once)}, *rest]
    return [first | {pin: 0.001}, *rest]


def _with_actors(settings: Settings, cluster: dict[str, float], pin: str) -> Bundles:
    gpus = max(_left_by_pool(settings, cluster), settings.learner.device == "gpu")
    first, *rest = trial_bundles(
        settings, ActorNeeds.of(settings), _share(gpus, int(cluster["CPU"] // settings.actors))
    )
    return [first | {pin: 0.001}, *rest]


def _left_by_pool(settings: Settings, resources: dict[str, float]) -> float:
    return resources.get("GPU", 0) - settings.expert_actors * settings.expert_resources.get("GPU", 0)


def _share(whole: float, runs: int) -> float:
    """Return each run's share of `whole` units, rounded down to the ten-thousandths in which Ray counts.

    A student fills little of a GPU, so the runs share them.
    """
    return math.floor(10_000 / math.ceil(runs / int(whole))) / 10_000 if whole >= 1 else 0
