"""Where the learner goes. GPUs come and go, so that is decided anew at each of its starts."""

from dataclasses import dataclass
from typing import Any


def this_node() -> str:
    import ray

    return ray.get_runtime_context().get_node_id()


def on_node(node_id: str) -> dict[str, Any]:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node_id, soft=False)}


@dataclass(frozen=True)
class LearnerPlacement:
    """It reserves no CPU, so that every CPU of a small machine can hold a rollout actor."""

    device: str
    driver_node: str
    gpus_of_others: float = 0  # Those of the run's other actors.
    trial_gpus: float | None = None  # What a Tune trial has reserved for it.

    def options(self) -> dict[str, Any]:
        """Under `gpu` it asks for one that the cluster may not have yet, which is what wakes the autoscaler."""
        import ray

        if self.trial_gpus is not None:
            gpus = self.trial_gpus
        else:
            gpus = self.device == "gpu" or ray.cluster_resources().get("GPU", 0) - self.gpus_of_others >= 1
        return {"num_cpus": 0, "num_gpus": float(gpus)} if gpus and self.device != "cpu" else self.on_cpu()

    def on_cpu(self) -> dict[str, Any]:
        return on_node(self.driver_node)

    @property
    def may_move(self) -> bool:
        return self.device == "auto" and self.trial_gpus is None

    def sees_free_gpu(self) -> bool:
        import ray

        return ray.available_resources().get("GPU", 0) >= 1 and "num_gpus" in self.options()
