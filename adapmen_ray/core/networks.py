"""Work on all of a trainer's named networks, and their optimisers, at once."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from adapmen_ray.core.messages import Rows, section
from adapmen_ray.errors import AdapMenError
from adapmen_ray.students.graph import Weights
from adapmen_ray.transfers import to_host

if TYPE_CHECKING:
    import torch

    from adapmen_ray.core.adam import Adam
    from adapmen_ray.students.network import Network

TRAINED = "trained"  # Under `few_labels`, the network that takes the gradient steps. The student is its average.


@dataclass(frozen=True)
class NetworkSet:
    """A NetworkSet holds networks and their optimisers by name. One of them is named `student`."""

    networks: dict[str, "Network"]
    optimizers: dict[str, "Adam"]

    @contextlib.contextmanager
    def learning(self, generator: np.random.Generator, device: "torch.device") -> Iterator[None]:
        """Put the networks in training mode for the block, and undo what was learnt if it fails.

        A user's dropout draws from torch's generator, so that is seeded from ours.
        """
        import torch

        before, seed, on_gpu = self._copied_tensors(), int(generator.spawn(1)[0].integers(2**63)), device.type == "cuda"
        with torch.random.fork_rng(devices=[device] if on_gpu else []):
            (torch.manual_seed if on_gpu else torch.default_generator.manual_seed)(seed)
            for network in self.networks.values():
                network.train()
            try:
                yield
            except BaseException:
                self.restore(to_host(before))
                raise
            finally:
                for network in self.networks.values():
                    network.eval()

    def start_from(self, weights: Weights, source: str | None) -> None:
        """Start from the weights of an earlier student."""
        from adapmen_ray.students.network import stored_name

        student = self.networks["student"]
        if _shapes(weights) != _shapes(student.weights()):
            raise AdapMenError(
                f"student.init={source} has other layers than this run's student. "
                "Give the student.module that it was made with."
            )
        self.set_student_weights(weights)
        # Other networks keep their own first weights, but must see the inputs as the student does.
        names = (stored_name(name) for name, _ in student.named_buffers())
        scales = {name: weights[name] for name in names if name in weights}
        for network in self.networks.values():
            own = network.weights()
            network.set_weights(own | {name: values for name, values in scales.items() if name in own})

    def set_student_weights(self, weights: Weights) -> None:
        """Set the given weights of the student, and leave the others as they are. If any is refused, none changes."""
        present = self.networks["student"].weights()
        for name, values in weights.items():
            if name not in present or values.shape != present[name].shape or not np.isfinite(values).all():
                raise AdapMenError(
                    f"The weight '{name}' does not fit the student. Give finite arrays, with the names and shapes of "
                    "get_weights()."
                )
        for name in {"student", TRAINED} & self.networks.keys():
            self.networks[name].set_weights(present | weights)

    def exchange(self, first: str, second: str) -> None:
        """Give each of two networks the weights and the optimiser's state of the other."""
        state = self.state()
        for name, other in ((first, second), (second, first)):
            self.networks[name].set_weights(section(state, other))
            self.optimizers[name].restore(section(state, f"adam/{other}"))

    def state(self) -> Rows:
        return to_host(self._copied_tensors())

    def _copied_tensors(self) -> dict[str, "torch.Tensor"]:
        state: dict[str, torch.Tensor] = {}
        for name, network in self.networks.items():
            state |= {f"{name}/{key}": values.clone() for key, values in network.state_dict().items()}
            state |= {f"adam/{name}/{key}": values for key, values in self.optimizers[name].copied_moments().items()}
        return state

    def restore(self, state: Rows) -> None:
        for name, network in self.networks.items():
            weights = section(state, name)
            if _shapes(weights) != _shapes(network.weights()):
                raise AdapMenError(
                    f"The checkpoint's {name} network has other layers than this run's. "
                    "Go on with the method, the student settings and the student.module that it was made with."
                )
            network.set_weights(weights)
            self.optimizers[name].restore(section(state, f"adam/{name}"))


def _shapes(weights: Weights) -> dict[str, tuple[int, ...]]:
    return {name: values.shape for name, values in weights.items()}
