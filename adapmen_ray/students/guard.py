"""Find and mark the rows that a student must not act on, in tensor operations that a tracer can follow."""

from collections.abc import Mapping
from itertools import accumulate

import torch

from adapmen_ray.spaces.layout import Layout
from adapmen_ray.spaces.validity import is_encoded_as_bits, one_hot_widths


def sound_rows(columns: Mapping[str, torch.Tensor], layout: Layout, outputs: torch.Tensor) -> torch.Tensor:
    """Say for each row whether its columns encode a valid observation, and the network's outputs are finite."""
    tests = [each.float().abs() < torch.inf for each in (outputs, *columns.values()) if each.is_floating_point()]
    for path, values in layout.split(columns).items():
        space = layout.leaves[path].space
        if is_encoded_as_bits(space):
            tests.append((values == 0) | (values == 1))
        if ends := [end - 1 for end in accumulate(one_hot_widths(space))]:
            tests.append(values.float().cumsum(1)[:, ends] == torch.arange(1.0, len(ends) + 1, device=values.device))
    return torch.stack([(~test).flatten(1).float().sum(1).to(outputs.device) for test in tests]).sum(0) == 0


def marked(actions: torch.Tensor, sound: torch.Tensor) -> torch.Tensor:
    """Put a value that is no action in each unsound row: NaN, or the lowest int32 or int8. A graph cannot raise."""
    sound = sound.reshape(-1, *[1] * (actions.ndim - 1))
    if actions.is_floating_point():
        return actions.where(sound, torch.nan)
    lowest = max(torch.iinfo(actions.dtype).min, torch.iinfo(torch.int32).min)
    return actions.long().where(sound, lowest).to(actions.dtype)  # ONNX Runtime has no Where for every integer type.
