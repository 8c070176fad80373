"""Turn the columns of an observation into features."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from adapmen_ray.spaces.layout import Layout
from adapmen_ray.students.architecture import PHASE_INPUTS, Architecture
from adapmen_ray.students.chain import CONVOLUTIONS

TensorInputs = Mapping[str, torch.Tensor]
_CLOSE_UP_LIMIT, _NO_LIMIT = 1.5, 1e38  # Stored weights must be finite.


class Encoder(nn.Module):
    """An Encoder reads some of the columns, and gives `width` features a row."""

    width: int


class VectorEncoder(Encoder):
    """A VectorEncoder concatenates and standardises all the columns that are not images."""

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


class PhaseEncoder(VectorEncoder):
    """A PhaseEncoder adds close-ups: inputs or their differences, magnified and clipped. A trainer chooses them."""

    mixing: torch.Tensor  # It passes the standardised inputs on, and then has a row for each close-up.
    offsets: torch.Tensor
    lowest: torch.Tensor
    highest: torch.Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.inputs, self.width = self.width, self.width + PHASE_INPUTS
        limits = torch.tensor([_NO_LIMIT] * self.inputs + [_CLOSE_UP_LIMIT] * PHASE_INPUTS)
        self.register_buffer("mixing", torch.eye(self.width, self.inputs))
        self.register_buffer("offsets", torch.zeros(self.width))
        self.register_buffer("lowest", -limits)
        self.register_buffer("highest", limits)

    def set_close_ups(self, signs: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> None:
        """Make each close-up reach its limits at its centre ± its radius. Call it after `set_normalisation`."""
        mean, scale = (values.cpu().numpy().astype(np.float64) for values in (self.mean, self.scale))
        gains, end = _CLOSE_UP_LIMIT / radii, self.inputs + len(signs)
        self.mixing[self.inputs : end] = self.mixing.new_tensor(gains[:, None] * signs * scale)
        self.offsets[self.inputs : end] = self.offsets.new_tensor(gains * (signs @ mean - centres))
        self.mixing[end:], self.offsets[end:] = 0, 0

    def close_ups_of(self, vectors: torch.Tensor) -> np.ndarray:
        return self._with_close_ups((vectors - self.mean) / self.scale)[:, self.inputs :].cpu().double().numpy()

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        return self._with_close_ups(super().forward(inputs))

    def _with_close_ups(self, standardised: torch.Tensor) -> torch.Tensor:
        mixed = functional.linear(standardised, self.mixing, self.offsets)
        return torch.minimum(torch.maximum(mixed, self.lowest), self.highest)


class ImageEncoder(Encoder):
    """An ImageEncoder applies the paper's two convolutions to one column of frames."""

    mean: torch.Tensor
    scale: torch.Tensor
    whitening: torch.Tensor  # A 1 × 1 convolution.
    shift = 0  # In training, frames are shifted at random by at most this many pixels.

    def __init__(self, layout: Layout, column: str, centred: bool, whitened: bool) -> None:
        super().__init__()
        image = layout.columns[column]
        self.column, self._channels_last, self.centred = column, image.channels_last, centred
        self._has_bytes = image.dtype == np.uint8
        self._brightest = 255 if self._has_bytes else 1
        shape = (image.shape[2], *image.shape[:2]) if image.channels_last else image.shape
        if centred:
            self.register_buffer("mean", torch.zeros(1, *shape))
            self.register_buffer("scale", torch.full((1,), float(self._brightest)))
        self.whitened = whitened and shape[0] > 1
        if self.whitened:
            self.register_buffer("whitening", torch.eye(shape[0])[:, :, None, None])
        self.convolutions, channels = nn.Sequential(), shape[0]
        for filters, side, stride in CONVOLUTIONS:
            self.convolutions.extend((nn.Conv2d(channels, filters, side, stride), nn.ReLU(inplace=True)))
            channels = filters
        self.width = self({column: torch.zeros(1, *image.shape)}).shape[1]

    def set_normalisation(self, mean_frame: np.ndarray, scale: float) -> None:
        mean = torch.from_numpy(mean_frame)
        self.mean.copy_(mean.permute(2, 0, 1) if self._channels_last else mean)
        self.scale.fill_(scale)

    def set_whitening(self, matrix: np.ndarray) -> None:
        self.whitening.copy_(torch.from_numpy(matrix)[:, :, None, None])

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        frames = inputs[self.column]
        if self._channels_last:
            frames = frames.permute(0, 3, 1, 2)
        if not torch.jit.is_tracing():
            return self._convolve_quickly(self._quick_pixels(frames)).flatten(1)
        frames = frames.float() if self._has_bytes else frames  # A graph with a cast takes bytes.
        pixels = (frames - self.mean) / self.scale if self.centred else frames / self._brightest
        return self.convolutions(torch.conv2d(pixels, self.whitening) if self.whitened else pixels).flatten(1)

    def _quick_pixels(self, frames: torch.Tensor) -> torch.Tensor:
        """Return the scaled pixels in channels-last memory order, in which torch's convolutions are twice as quick."""
        if not self._channels_last:  # On bytes, `contiguous` is slower.
            frames = torch.stack(frames.unbind(1), 3).permute(0, 3, 1, 2)
        pixels = frames.to(torch.float32, copy=True)
        if not self.centred:
            pixels /= self._brightest
        else:
            pixels.sub_(self.mean.contiguous(memory_format=torch.channels_last)).div_(self.scale)
        if not (self.shift and self.training and torch.is_grad_enabled()):
            return pixels
        right, down = torch.randint(-self.shift, self.shift + 1, (2,)).tolist()
        return functional.pad(pixels, (right, -right, down, -down))

    def _convolve_quickly(self, pixels: torch.Tensor) -> torch.Tensor:
        """Apply the convolutions. Whitening is linear, so it is done to the first filters instead of to every frame."""
        if not self.whitened:
            return self.convolutions(pixels)
        first: Any = self.convolutions[0]
        filters = torch.einsum("oiyx,ic->ocyx", first.weight, self.whitening[:, :, 0, 0])
        return self.convolutions[1:](torch.conv2d(pixels, filters, first.bias, first.stride))


def encoders_for(architecture: Architecture) -> list[Encoder]:
    """Return the encoders of an architecture. The vectors' encoder comes first, if there are any vectors."""
    layout, kind = architecture.input_layout, PhaseEncoder if architecture.phase_inputs else VectorEncoder
    return [*([kind(layout)] if layout.vectors else []), *image_encoders_for(architecture)]


def image_encoders_for(architecture: Architecture) -> list[ImageEncoder]:
    layout, centred, whitened = architecture.input_layout, architecture.centre_images, architecture.whiten_channels
    return [ImageEncoder(layout, column, centred, whitened) for column in layout.images]


def side_by_side(parts: list[torch.Tensor]) -> torch.Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
