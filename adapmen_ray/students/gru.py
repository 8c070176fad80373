"""Run torch's GRU with a gradient that is quick on a CPU.

There torch records some thirty small operations for each step. Here a step takes eight, and the rest is done for all
steps at once.
"""

from typing import Any

import torch
from torch import nn
from torch.nn import functional


def run_gru(gru: nn.GRU, inputs: torch.Tensor, first_state: torch.Tensor) -> torch.Tensor:
    """Return the state after each step. `inputs` has a row for each step, and a column for each sequence."""
    if len(inputs) == 1 or inputs.device.type != "cpu":
        return gru(inputs, first_state[None].contiguous())[0].float()
    weights = dict(gru.named_parameters())
    with torch.autocast("cpu", enabled=False):
        from_inputs = functional.linear(inputs.float(), weights["weight_ih_l0"], weights["bias_ih_l0"])
        return _Recurrence.apply(from_inputs, first_state, weights["weight_hh_l0"], weights["bias_hh_l0"])


class _Recurrence(torch.autograd.Function):
    """This is the GRU's loop, with its own backward pass. The gates are in torch's order: reset, update, candidate."""

    @staticmethod
    def forward(
        context: Any, from_inputs: torch.Tensor, first_state: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor
    ) -> torch.Tensor:
        width, transposed = weight.shape[1], weight.T.contiguous()
        gates, candidates = from_inputs + bias, from_inputs[..., 2 * width :].contiguous()
        gates[..., 2 * width :] = bias[2 * width :]
        states = torch.cat((first_state[None], torch.empty_like(candidates)))
        parts = (states[:-1], states[1:], gates, gates[..., : 2 * width], *gates.chunk(3, 2), candidates)
        for before, after, step_gates, switches, reset, update, recalled, candidate in zip(*parts, strict=True):
            step_gates.addmm_(before, transposed)
            switches.sigmoid_()
            torch.lerp(candidate.addcmul_(reset, recalled).tanh_(), before, update, out=after)
        context.save_for_backward(states, gates, candidates, weight)
        return states[1:]

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, ...]:
        states, gates, candidates, weight = context.saved_tensors
        reset, update, recalled = gates.chunk(3, 2)
        # The slopes of a new state along what goes into each gate. The loop turns them into gradients.
        along_candidate = (1 - update) * (1 - candidates.square())
        along_recalled = along_candidate * reset
        along_update = (states[:-1] - candidates) * update * (1 - update)
        of_gates = torch.stack((along_recalled * recalled * (1 - reset), along_update, along_recalled), 2)
        of_states, flat = torch.cat((torch.zeros_like(states[:1]), gradients[0])), of_gates.flatten(2)
        parts = (of_states[:-1], of_states[1:], of_states[1:, :, None], of_gates, flat, update)
        for before, after, for_each_gate, step_gates, step_flat, kept in reversed(list(zip(*parts, strict=True))):
            step_gates.mul_(for_each_gate)
            before.addcmul_(after, kept).addmm_(step_flat, weight)
        of_inputs = torch.cat((of_gates[:, :, :2].flatten(2), along_candidate * of_states[1:]), 2)
        return of_inputs, of_states[0], flat.flatten(0, 1).T @ states[:-1].flatten(0, 1), flat.sum((0, 1))
