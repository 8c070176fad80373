"""Build the student in torch: its network for the learner, and a module from observations to actions for users."""

from typing import Any

import torch
from torch import nn

from adapmen_ray import migrations
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.layout import OBSERVATION, STATE, follow, nest
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.spaces.validity import check_valid
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.guard import marked, sound_rows
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.students.memory_network import MemoryNetwork
from adapmen_ray.students.network import Network, StudentNetwork
from adapmen_ray.students.user_network import UserNetwork
from adapmen_ray.transfers import to_host

_drop_version_1_buffers = migrations.torch_state  # Users' pickles ask for this name.


def build_network(architecture: Architecture) -> Network:
    """Return a new network in evaluation mode, which a trainer leaves only for its gradient steps."""
    network: Network
    if architecture.memory:
        network = MemoryNetwork(architecture)
    elif architecture.module is not None:
        network = UserNetwork(architecture, architecture.head.size)
    else:
        network = StudentNetwork(architecture)
    network.add_action_scale(architecture)
    network.add_action_map(architecture)
    return network.eval()


class StudentPolicy(nn.Module):
    """`policy(observations)` gives actions. With memory, `policy(observations, state)` gives them and the next state.

    A student with one input column also takes that column, already flattened.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.network = build_network(architecture)
        self.state_size = StateSizes(architecture).whole if architecture.memory else 0
        self._layout, self._head = architecture.input_layout, architecture.head
        self.register_load_state_dict_pre_hook(migrations.torch_state)

    def forward(self, observations: Any, state: torch.Tensor | None = None) -> Any:
        """Return the actions, or raise for an observation that is not valid. A traced graph marks such rows instead."""
        columns = self._columns(observations)
        outputs, *next_state = self._step(columns, state)
        actions = self._head.to_actions(self._head.predict(outputs))
        sound = sound_rows(columns, self._layout, outputs)
        if torch.jit.is_tracing() or torch.compiler.is_compiling():
            actions = nest(self._head.space, lambda path: marked(follow(actions, path), sound))
            next_state = [each.where(sound[:, None], 0 if state is None else state) for each in next_state]
        elif not sound.all():
            raise AdapMenError(
                f"Row {int(sound.int().argmin())} of the observations holds or leads to NaN or infinity, has a "
                "choice that is not one-hot, or has frames that are not scaled as bytes from 0 to 255. The student has "
                "not acted. Check its source."
            )
        return (actions, *next_state) if next_state else actions

    def outputs(self, observations: Any, state: torch.Tensor | None = None) -> Any:
        """Return logits for discrete actions and unsquashed continuous ones, and the next state if there is one.

        This is for training, so it does not wait for the device to check the observations. Frames that are not scaled
        as bytes give NaN.
        """
        results = self._step(self._columns(observations), state)
        return results if self.state_size else results[0]

    def _step(self, columns: dict[str, torch.Tensor], state: torch.Tensor | None) -> tuple[torch.Tensor, ...]:
        device = next(self.parameters()).device
        inputs = {name: values.to(device) for name, values in columns.items()}
        if self.state_size:
            rows = len(next(iter(inputs.values())))
            inputs[STATE] = torch.zeros(rows, self.state_size, device=device) if state is None else state
        return self.network.step(inputs)

    def _columns(self, observations: Any) -> dict[str, torch.Tensor]:
        layout = self._layout
        if not (hasattr(observations, "keys") or isinstance(observations, tuple)):
            return {OBSERVATION: _encoded(observations, layout.columns[OBSERVATION])}
        if all(leaf.is_box for leaf in layout.leaves.values()):  # Tensors stay on their device.
            parts = [_encoded(follow(observations, path), leaf) for path, leaf in layout.leaves.items()]
            if layout.is_split:
                return dict(zip(layout.columns, parts, strict=True))
            return {OBSERVATION: torch.cat([part.flatten(1).float() for part in parts], 1)}
        batch = to_host(nest(layout.space, lambda path: follow(observations, path)))
        check_valid(layout.space, batch)
        return {name: torch.as_tensor(values) for name, values in layout.encode(batch).items()}


def _encoded(given: Any, column: Observations) -> torch.Tensor:
    """Do as `column.encode` does, without a wait for the device. A frame that it would refuse becomes NaN."""
    values = torch.as_tensor(given).reshape(-1, *column.shape)
    if column.dtype != "uint8":
        return values.float()
    if values.dtype == torch.uint8:
        return values
    pixels = values.float().flatten(1)
    rounded, brightest = pixels.round(), pixels.amax(1)
    is_scaled_to_one = (brightest <= 1) & (rounded != pixels).any(1)
    are_bytes = (pixels.amin(1) >= 0) & (brightest.round() <= 255) & ~is_scaled_to_one
    return rounded.where(are_bytes[:, None], torch.nan).reshape(values.shape)
