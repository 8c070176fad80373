"""From the columns of an observation to features."""

from collections.abc import Mapping

import torch
from torch import nn

from adapmen_ray.spaces.layout import Layout

TensorInputs = Mapping[str, torch.Tensor]
_CONVOLUTIONS = ((16, 8, 4), (32, 4, 2))  # The paper's filters, kernel sides and strides.


class Encoder(nn.Module):
    """Reads some of the columns, and gives `width` features a row."""

    width: int


class VectorEncoder(Encoder):
    """All the columns that are not images, side by side and standardised."""

    mean: torch.Tensor
    scale: torch.Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self._columns = layout.vectors
        self.width = sum(layout.columns[name].shape[0] for name in self._columns)
        self.register_buffer("mean", torch.zeros(self.width))
        self.register_buffer("scale", torch.ones(self.width))

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        return (side_by_side([inputs[name] for name in self._columns]) - self.mean) / self.scale


class ImageEncoder(Encoder):
    """The paper's two convolutions, on one column of uint8 frames."""

    def __init__(self, layout: Layout, column: str) -> None:
        super().__init__()
        image = layout.columns[column]
        self._column, self._channels_last = column, image.channels_last
        channels = image.shape[2 if image.channels_last else 0]
        self.convolutions = nn.Sequential()
        for filters, side, stride in _CONVOLUTIONS:
            self.convolutions.extend((nn.Conv2d(channels, filters, side, stride), nn.ReLU()))
            channels = filters
        self.width = self({column: torch.zeros(1, *image.shape)}).shape[1]

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        frames = inputs[self._column]
        if self._channels_last:
            frames = frames.permute(0, 3, 1, 2)
        if torch.is_grad_enabled():  # Gradients of convolutions are quicker in this layout.
            frames = frames.contiguous(memory_format=torch.channels_last)
        return self.convolutions(frames.float() / 255).flatten(1)


def encoders_for(layout: Layout) -> list[Encoder]:
    """The vectors' encoder comes first, if there are any."""
    vectors: list[Encoder] = [VectorEncoder(layout)] if layout.vectors else []
    return [*vectors, *(ImageEncoder(layout, column) for column in layout.images)]


def side_by_side(parts: list[torch.Tensor]) -> torch.Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
