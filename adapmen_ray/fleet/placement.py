"""Which resources each actor asks of Ray. Ray would wait for ever, in silence, for more than it has."""

import logging
import time
from dataclasses import dataclass, field
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import Settings

logger = logging.getLogger(__name__)

_RELEASE_SECONDS = 10  # The actors of a run that has just stopped take a moment to free their CPUs.


@dataclass(frozen=True)
class ActorNeeds:
    """What one rollout actor reserves."""

    cpus: float = 1
    gpus: float = 0
    custom: dict[str, float] = field(default_factory=dict)

    def bundle(self) -> dict[str, float]:
        return {name: amount for name, amount in {"CPU": self.cpus, "GPU": self.gpus, **self.custom}.items() if amount}


@dataclass(frozen=True)
class Placement:
    """Ray's options for each role. None stands for this process."""

    rollout: dict[str, Any] | None = None
    evaluator: dict[str, Any] | None = None
    learner: dict[str, Any] | None = None
    driver_node: str | None = None
    placeable: int = 1  # How many rollout actors to wait for. A synchronous run needs them all.


def place(settings: Settings, needs: ActorNeeds) -> Placement:
    if settings.actors == 0:
        return Placement()
    import ray

    _join_ray()
    group = ray.util.get_current_placement_group()
    if group is None and _may_grow():
        free = _share_cluster(settings, needs)
    elif group is None:
        free = _await_room(settings.actors, needs)
    else:  # A Tune trial has reserved its share already.
        names = {name for bundle in group.bundle_specs for name in bundle}
        free = {name: sum(bundle.get(name, 0) for bundle in group.bundle_specs) for name in names}
        check_room(settings.actors, needs, free, "this trial has")
    spare_gpus = free.get("GPU", 0) - _gpus_taken(settings, needs)
    if settings.learner.device == "gpu" and spare_gpus < 1:
        raise AdapMenError("learner.device=gpu, but the cluster has no free GPU. Add one, or set learner.device=auto.")
    driver_node = this_node()
    # The learner and the evaluator reserve no CPU, so that every CPU of a small machine can hold a rollout actor.
    on_gpu = settings.learner.device != "cpu" and spare_gpus >= 1
    return Placement(
        rollout={"num_cpus": needs.cpus, "num_gpus": needs.gpus, "resources": needs.custom},
        evaluator={"num_cpus": 0},
        learner={"num_cpus": 0, "num_gpus": 1} if on_gpu else on_node(driver_node),
        driver_node=driver_node,
        placeable=min(settings.actors, _room(needs, free)) if settings.max_lag else settings.actors,
    )


def place_experts(settings: Settings) -> dict[str, Any]:
    """Ray's options for a member of the pool. Like the learner, it reserves no CPU unless it is told to."""
    import ray

    _join_ray()
    custom = dict(settings.expert_resources)
    needs = ActorNeeds(custom.pop("CPU", 0), custom.pop("GPU", 0), custom)
    if not _may_grow():
        resources = ray.cluster_resources()
        resources["CPU"] = resources.get("CPU", 0) - settings.actors
        check_room(settings.expert_actors, needs, resources, "the rollout actors leave", "expert_actors")
    return {"num_cpus": needs.cpus, "num_gpus": needs.gpus, "resources": needs.custom}


def trial_bundles(settings: Settings, needs: ActorNeeds) -> list[dict[str, float]]:
    """What a Tune trial reserves. The first bundle is the trial's own process."""
    import ray

    spare_gpus = ray.is_initialized() and ray.cluster_resources().get("GPU", 0) - _gpus_taken(settings, needs) >= 1
    device = settings.learner.device
    gpu = {"GPU": 1.0} if device == "gpu" or (device == "auto" and spare_gpus) else {}
    pool = [dict(settings.expert_resources)] * settings.expert_actors if any(settings.expert_resources.values()) else []
    if settings.actors == 0:
        return [{"CPU": 1.0, **gpu}, *pool]
    # The trial's own process only hands out work, so it reserves nothing.
    return [{}, *[needs.bundle()] * settings.actors, *([gpu] if gpu else []), *pool]


def _gpus_taken(settings: Settings, needs: ActorNeeds) -> float:
    return settings.actors * needs.gpus + settings.expert_actors * settings.expert_resources.get("GPU", 0)


def this_node() -> str:
    import ray

    return ray.get_runtime_context().get_node_id()


def on_node(node_id: str) -> dict[str, Any]:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node_id, soft=False)}


def _join_ray() -> None:
    import ray

    if not ray.is_initialized():
        ray.init()
    if ray.util.client.ray.is_connected():
        raise AdapMenError(
            "A run cannot be driven through ray://, since its learner writes the run folder beside the driver. "
            "Start it on the cluster, with `ray job submit` or `ray submit`."
        )


def _may_grow() -> bool:
    """A cluster that this process started gets no more nodes. One that it joined may."""
    import ray

    return not ray.get_runtime_context().worker.node.is_head()


def _room(needs: ActorNeeds, resources: dict[str, float]) -> int:
    return min((int(resources.get(name, 0) / each + 1e-6) for name, each in needs.bundle().items()), default=10**9)


def _share_cluster(settings: Settings, needs: ActorNeeds) -> dict[str, float]:
    import ray

    free = ray.available_resources()
    if (room := _room(needs, free)) < settings.actors:
        plan = f"The run waits up to actor_timeout={settings.actor_timeout:g} s for workers to join"
        if room and settings.max_lag:
            plan = "Training starts with those, and takes in more as workers join"
        logger.warning("The cluster has room for %d of the %d rollout actors. %s.", room, settings.actors, plan)
    return free


def _await_room(actors: int, needs: ActorNeeds) -> dict[str, float]:
    import ray

    check_room(actors, needs, ray.cluster_resources(), "the cluster has")
    deadline = time.monotonic() + _RELEASE_SECONDS
    while True:
        free = ray.available_resources()
        try:
            check_room(actors, needs, free, "other jobs leave")
        except AdapMenError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)
        else:
            return free


def check_room(actors: int, needs: ActorNeeds, resources: dict[str, float], owner: str, key: str = "actors") -> None:
    for name, each in needs.bundle().items():
        there = resources.get(name, 0)
        if actors * each > there + 1e-6:
            raise AdapMenError(
                f"{key}={actors} needs {actors * each:g} {name}, but {owner} {there:g}. "
                f"Set {key}={int(there / each)}, or add nodes."
            )
