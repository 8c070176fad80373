"""Work out which resources each actor asks of Ray. Ray would wait for ever, in silence, for more than it has."""

import logging
import time
from dataclasses import dataclass, field, replace
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.run_size import STEPS_PER_ACTOR
from adapmen_ray.settings.schema import Settings

logger = logging.getLogger(__name__)

_RELEASE_SECONDS = 10  # The actors of a run that has just stopped take a moment to free their CPUs.


@dataclass(frozen=True)
class ActorNeeds:
    """This is what one rollout actor reserves."""

    cpus: float = 1
    gpus: float = 0
    custom: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: Settings) -> "ActorNeeds":
        return cls().with_resources(settings.actor_resources)

    def with_resources(self, resources: dict[str, float]) -> "ActorNeeds":
        """Return these needs, with the amounts that are named in Ray's own words in place of theirs."""
        custom = self.custom | resources
        return ActorNeeds(custom.pop("CPU", self.cpus), custom.pop("GPU", self.gpus), custom)

    def bundle(self) -> dict[str, float]:
        return {name: amount for name, amount in {"CPU": self.cpus, "GPU": self.gpus, **self.custom}.items() if amount}

    def options(self) -> dict[str, Any]:
        return {"num_cpus": self.cpus, "num_gpus": self.gpus, "resources": self.custom}


def this_node() -> str:
    import ray

    return ray.get_runtime_context().get_node_id()


def on_node(node_id: str) -> dict[str, Any]:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node_id, soft=False)}


@dataclass(frozen=True)
class LearnerPlacement:
    """GPUs come and go, so the learner's place is decided anew at each of its starts.

    It reserves no CPU, so that every CPU of a small machine can hold a rollout actor.
    """

    device: str
    driver_node: str
    gpus_of_others: float = 0  # Those of the run's other actors.
    trial_gpus: float | None = None  # What a Tune trial has reserved for it.
    least_gpus: float = 1  # Less where the rollout actors share GPUs.

    def options(self) -> dict[str, Any]:
        """Return Ray's options. Under `gpu` they ask for one even if there is none, which wakes the autoscaler."""
        import ray

        if self.trial_gpus is not None:
            gpus = self.trial_gpus
        else:
            spare = ray.cluster_resources().get("GPU", 0) - self.gpus_of_others
            gpus = self.least_gpus if self.device == "gpu" or spare >= self.least_gpus - 1e-6 else 0
        return {"num_cpus": 0, "num_gpus": float(gpus)} if gpus and self.device != "cpu" else self.on_cpu()

    def on_cpu(self) -> dict[str, Any]:
        return on_node(self.driver_node)

    @property
    def may_move(self) -> bool:
        return self.device == "auto" and self.trial_gpus is None

    def sees_free_gpu(self) -> bool:
        import ray

        return ray.available_resources().get("GPU", 0) >= self.least_gpus and "num_gpus" in self.options()


@dataclass(frozen=True)
class Placement:
    """A placement holds Ray's options for each role. None stands for this process."""

    rollout: dict[str, Any] | None = None
    evaluator: dict[str, Any] | None = None  # With None, a rollout actor also validates.
    learner: LearnerPlacement | None = None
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
    _warn_of_idle_fleet(settings)
    owned, taken = free if group else ray.cluster_resources(), _gpus_taken(settings, needs)
    least = min(needs.gpus or 1, 1)
    learner_gpus = _gpus_for_learner(settings, owned.get("GPU", 0) - taken, least, is_trial=group is not None)
    evaluator = replace(needs, cpus=0)
    left = free | {"GPU": free.get("GPU", 0) - learner_gpus - (taken - settings.actors * needs.gpus)}
    has_evaluator = settings.eval.points > 0 and _room(evaluator, left) > settings.actors
    taken += has_evaluator * needs.gpus
    placeable = min(settings.actors, _room(needs, free)) if settings.max_lag else settings.actors
    return Placement(
        rollout=needs.options(),
        evaluator=evaluator.options() if has_evaluator else None,
        learner=LearnerPlacement(settings.learner.device, this_node(), taken, learner_gpus if group else None, least),
        placeable=max(placeable, settings.min_actors or 0),
    )


def _gpus_for_learner(settings: Settings, spare: float, least: float, is_trial: bool) -> float:
    """Return the learner's share of a GPU. A trial may have reserved part of one."""
    gpus = min(round(spare, 4), 1) if is_trial else least if spare >= least - 1e-6 else 0
    if settings.learner.device == "gpu" and gpus <= 0:
        if is_trial or not _may_grow():
            raise AdapMenError(
                "learner.device=gpu, but the cluster has no free GPU. Add one, or set learner.device=auto."
            )
        logger.warning(
            "The cluster has no GPU. The run waits up to actor_timeout=%g s for one.", settings.actor_timeout
        )
    return 0 if settings.learner.device == "cpu" else max(gpus, 0)


def _warn_of_idle_fleet(settings: Settings) -> None:
    each = settings.steps // settings.actors
    if settings.actors > 2 and each < STEPS_PER_ACTOR:
        logger.warning(
            "Each of the %d actors gets only %d steps, which may not pay for starting it or finish an episode. "
            "Set actors=%d, or raise steps.",
            settings.actors,
            each,
            max(settings.steps // STEPS_PER_ACTOR, 1),
        )


def place_experts(settings: Settings) -> dict[str, Any]:
    """Return Ray's options for a member of the pool. Like the learner, it reserves no CPU unless it is told to."""
    import ray

    _join_ray()
    needs = ActorNeeds(cpus=0).with_resources(settings.expert_resources)
    if not _may_grow():
        resources = ray.cluster_resources()
        resources["CPU"] = resources.get("CPU", 0) - settings.actors
        check_room(settings.expert_actors, needs, resources, "the rollout actors leave", "expert_actors")
    return needs.options()


def trial_bundles(settings: Settings, needs: ActorNeeds, learner_gpus: float | None = None) -> list[dict[str, float]]:
    """Return what a Tune trial reserves. The first bundle is the trial's own process."""
    import ray

    if learner_gpus is None:
        spare_gpus = ray.is_initialized() and ray.cluster_resources().get("GPU", 0) - _gpus_taken(settings, needs) >= 1
        learner_gpus = float(settings.learner.device == "gpu" or spare_gpus)
    gpu = {"GPU": learner_gpus} if learner_gpus and settings.learner.device != "cpu" else {}
    pool = [dict(settings.expert_resources)] * settings.expert_actors if any(settings.expert_resources.values()) else []
    if settings.actors == 0:
        return [{"CPU": 1.0, **gpu}, *pool]
    # The trial's own process only hands out work, so it reserves nothing.
    return [{}, *[needs.bundle()] * settings.actors, *([gpu] if gpu else []), *pool]


def _gpus_taken(settings: Settings, needs: ActorNeeds) -> float:
    return settings.actors * needs.gpus + settings.expert_actors * settings.expert_resources.get("GPU", 0)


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
    """Say whether the cluster may get more nodes. One that this process started cannot."""
    import ray

    return not ray.get_runtime_context().worker.node.is_head()


def _room(needs: ActorNeeds, resources: dict[str, float]) -> int:
    return min((int(resources.get(name, 0) / each + 1e-6) for name, each in needs.bundle().items()), default=10**9)


def _share_cluster(settings: Settings, needs: ActorNeeds) -> dict[str, float]:
    import ray

    free = ray.available_resources()
    if (room := _room(needs, free)) < settings.actors:
        plan = f"The run waits up to actor_timeout={settings.actor_timeout:g} s for workers to join"
        if room >= (settings.min_actors or 1) and settings.max_lag:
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
