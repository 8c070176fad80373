"""Choose the learner's device, and how many threads it may use."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from adapmen_ray.errors import AdapMenError

if TYPE_CHECKING:
    import torch

_WORK_PER_THREAD = 20_000_000  # Parameters times batch size. Below this, another thread only adds waiting.


class DeviceNotes(NamedTuple):
    """DeviceNotes tell the user which device was chosen, with a warning if a GPU goes unused."""

    name: str
    warning: str | None = None


class DeviceChoice(NamedTuple):
    """A DeviceChoice is the device and its notes. Only the notes go to the driver, which has no need of torch."""

    device: "torch.device"
    notes: DeviceNotes


def choose_device(wanted: str, on_ray: bool) -> DeviceChoice:
    import torch

    if on_ray:
        import ray

        has_gpu = bool(ray.get_gpu_ids())
    else:
        has_gpu = torch.cuda.is_available() or _has_nvidia_device()
    if wanted == "cpu" or (wanted == "auto" and not has_gpu):
        return DeviceChoice(torch.device("cpu"), DeviceNotes("CPU"))
    if (trouble := cuda_trouble()) is None:
        return DeviceChoice(torch.device("cuda"), DeviceNotes(f"GPU ({torch.cuda.get_device_name()})"))
    if wanted == "gpu":
        raise AdapMenError(f"learner.device=gpu, but torch finds no CUDA device. {trouble} Or use `auto`.")
    name = "CPU (it was placed on a GPU, but torch finds no CUDA device)" if on_ray else "CPU"
    warning = f"THE GPU IS NOT USED, so the learner trains on the CPU. {trouble} learner.device=cpu ends this warning."
    return DeviceChoice(torch.device("cpu"), DeviceNotes(name, warning))


def _has_nvidia_device() -> bool:
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not is_hidden and any(Path("/dev").glob("nvidia[0-9]*"))


def cuda_trouble() -> str | None:
    """Return why torch cannot compute on a GPU, with the remedy, or None if it can."""
    import torch

    if torch.version.cuda is None and not torch.cuda.is_available():
        return f"torch {torch.__version__} is a build without CUDA. Install one with it, from pytorch.org."
    try:
        torch.ones(1, device="cuda").sum().item()  # A GPU that is too old for the build fails only here.
    except RuntimeError as error:
        return (
            f"torch {torch.__version__} says: {str(error).splitlines()[0][:200]} It needs a driver for CUDA "
            f"{torch.version.cuda}. Update the driver, or install a torch for the CUDA that `nvidia-smi` shows."
        )
    return None


def threads_for(work: int, actors: int) -> int:
    """Return how many threads the learner should use. `work` is the student's parameters times the batch size."""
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
