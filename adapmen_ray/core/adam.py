"""This module builds Adam on torch's functional `adamw`.

A `torch.optim.Optimizer` would import torch's compiler, which delays a small run by about 1.5 s.
"""

import contextlib
from collections.abc import Iterable, Iterator

import torch
from torch.optim.adamw import adamw

from adapmen_ray.core.messages import Rows

_MOMENTS = ("step", "exp_avg", "exp_avg_sq")


class Adam:
    """This is the Adam optimizer. With `weight_decay` it is AdamW, which decays the matrices and not the biases."""

    maximize = False

    def __init__(self, parameters: Iterable[torch.nn.Parameter], weight_decay: float = 0) -> None:
        weights = list(parameters)
        self._groups = [(weights, 0.0)]
        if weight_decay:
            matrices, biases = [each for each in weights if each.ndim > 1], [each for each in weights if each.ndim <= 1]
            self._groups = [(matrices, weight_decay), (biases, 0)]
        self._weights = [weight for group, _ in self._groups for weight in group]  # In the order of a checkpoint.
        self._moments: dict[torch.Tensor, tuple[torch.Tensor, ...]] = {}
        self.updates = 0  # The moments have this count too, but on the device.

    def zero_grad(self) -> None:
        for weight in self._weights:
            weight.grad = None

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.updates += 1
        for group, weight_decay in self._groups:
            if not (gradients := {weight: weight.grad for weight in group if weight.grad is not None}):
                continue
            steps, means, squares = map(list, zip(*map(self._moments_of, gradients), strict=True))
            adamw(
                list(gradients),
                grads=list(gradients.values()),
                exp_avgs=means,
                exp_avg_sqs=squares,
                max_exp_avg_sqs=[],
                state_steps=steps,
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=rate,
                weight_decay=weight_decay,
                eps=1e-8,
                maximize=self.maximize,
            )

    def _moments_of(self, weight: torch.Tensor) -> tuple[torch.Tensor, ...]:
        if weight not in self._moments:
            step = torch.zeros((), device=weight.device)
            self._moments[weight] = step, torch.zeros_like(weight), torch.zeros_like(weight)
        return self._moments[weight]

    def copied_moments(self) -> dict[str, torch.Tensor]:
        """Return a copy of the state, which stays on the device."""
        return {
            f"{index}/{name}": values.clone()
            for index, weight in enumerate(self._weights)
            if weight in self._moments
            for name, values in zip(_MOMENTS, self._moments[weight], strict=True)
        }

    def restore(self, state: Rows) -> None:
        self.updates = int(max((values for name, values in state.items() if name.endswith("/step")), default=0))
        self._moments = {}
        for index, weight in enumerate(self._weights):
            if f"{index}/step" in state:
                for name, values in zip(_MOMENTS, self._moments_of(weight), strict=True):
                    values.copy_(torch.tensor(state[f"{index}/{name}"]))


@contextlib.contextmanager
def without_subnormals() -> Iterator[None]:
    """Treat subnormal numbers as zero in this thread. The moments of unused weights become such, and slow a CPU."""
    was_on = not torch.full((), 1e-30).mul(1e-10)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_on)


def optimizer_arrays(optimizer: torch.optim.Optimizer) -> Rows:
    """Return the state of one of torch's own optimisers as named arrays, which can be stored without pickle."""
    return {
        f"{index}/{name}": value.cpu().numpy().copy()
        for index, moments in optimizer.state_dict()["state"].items()
        for name, value in moments.items()
    }


def restore_optimizer(optimizer: torch.optim.Optimizer, arrays: Rows) -> None:
    saved = optimizer.state_dict()
    saved["state"] = {}
    for key, value in arrays.items():
        index, name = key.split("/")
        saved["state"].setdefault(int(index), {})[name] = torch.tensor(value)
    optimizer.load_state_dict(saved)
