"""The learner's device, and how many threads it may use."""

import os
from typing import TYPE_CHECKING

from adapmen_ray.errors import AdapMenError

if TYPE_CHECKING:
    import torch

_WORK_PER_THREAD = 20_000_000  # Parameters times batch size. Below this, another thread only adds waiting.


def choose_device(wanted: str, on_ray: bool) -> tuple["torch.device", str]:
    """With the words that say where the learner runs."""
    import torch

    placed_on_gpu = False
    if on_ray:
        import ray

        placed_on_gpu = bool(ray.get_gpu_ids())
    if wanted != "cpu" and (placed_on_gpu or not on_ray) and torch.cuda.is_available():
        return torch.device("cuda"), f"GPU ({torch.cuda.get_device_name()})"
    if wanted == "gpu":
        raise AdapMenError("learner.device=gpu, but torch finds no CUDA device. Install a CUDA build, or use `auto`.")
    note = "CPU (it was placed on a GPU, but torch finds no CUDA device)" if placed_on_gpu else "CPU"
    return torch.device("cpu"), note


def threads_for(work: int, actors: int) -> int:
    """`work` is the student's parameters times the batch size."""
    return max(1, min(_spare_cores(actors), 1 + work // _WORK_PER_THREAD))


def _spare_cores(actors: int) -> int:
    import torch

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # The threads of a convolution spin while they wait for each other. If they fill the machine, any other busy
    # process makes them ten times slower.
    most = cores // 2
    if not actors:
        return min(most, torch.get_num_threads())
    import ray

    # On a cluster, assume that rollout actors fill every node in the same proportion.
    return min(most, int(cores * (1 - actors / max(ray.cluster_resources().get("CPU", 1), 1))))
