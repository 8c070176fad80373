"""Training state as flat, named arrays, which can be stored without pickle."""

from typing import TYPE_CHECKING

from adapmen_ray.core.messages import Rows

if TYPE_CHECKING:
    from torch.optim import Optimizer


def optimizer_arrays(optimizer: "Optimizer") -> Rows:
    return {
        f"{index}/{name}": value.cpu().numpy().copy()
        for index, moments in optimizer.state_dict()["state"].items()
        for name, value in moments.items()
    }


def restore_optimizer(optimizer: "Optimizer", arrays: Rows) -> None:
    import torch

    saved = optimizer.state_dict()
    saved["state"] = {}
    for key, value in arrays.items():
        index, name = key.split("/")
        saved["state"].setdefault(int(index), {})[name] = torch.tensor(value)
    optimizer.load_state_dict(saved)
