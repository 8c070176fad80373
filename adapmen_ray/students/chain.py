"""Give the default network of an architecture with one column as a chain of layers, which names its weights."""

import numpy as np

from adapmen_ray.spaces.layout import OBSERVATION
from adapmen_ray.students.architecture import ACTION_SCALE, Architecture
from adapmen_ray.students.graph import linear
from adapmen_ray.students.layers import SHORTCUT, Layer, Layers

CONVOLUTIONS = ((16, 8, 4), (32, 4, 2))  # The paper's filters, kernel sides and strides.
_STANDARDIZE, _RELU = Layer("standardize", ("mean", "scale")), Layer("relu")


def chain_of(architecture: Architecture) -> Layers:
    return *encoder_layers(architecture), *dense_layers(architecture), *action_layers(architecture)


def action_layers(architecture: Architecture) -> Layers:
    if not architecture.centre_actions:
        return (Layer("divide", (ACTION_SCALE,)),) if architecture.scale_actions else ()
    names = (f"action_{name}" for name in ("shortcut", "offset", "reach", "bound"))
    shortcut = [Layer(SHORTCUT, ("mean", "scale", *names))] if architecture.input_layout.vectors else []
    return Layer("rescale", ("action_gain", "action_bias")), *shortcut


def encoder_layers(architecture: Architecture) -> Layers:
    column = architecture.input_layout.columns[OBSERVATION]
    if not column.is_image:
        close_ups = Layer("dense", ("mixing", "offsets")), Layer("clip", ("lowest", "highest"))
        return _STANDARDIZE, *(close_ups if architecture.phase_inputs else ())
    layers = [Layer("channels_first")] if column.channels_last else []
    if has_bytes := column.dtype == np.uint8:
        layers.append(Layer("to_float"))
    layers.append(_STANDARDIZE if architecture.centre_images else Layer("divide", (255 if has_bytes else 1,)))
    if architecture.whiten_channels and column.shape[2 if column.channels_last else 0] > 1:
        layers.append(Layer("mix_channels", ("whitening",)))
    for index, (*_, stride) in enumerate(CONVOLUTIONS):
        layers += Layer("convolution", (*linear(f"convolutions.{2 * index}").arrays, stride)), _RELU
    return *layers, Layer("flatten")


def dense_layers(architecture: Architecture) -> Layers:
    layers = [linear("layers.0")]
    for index in range(len(architecture.hidden)):
        if architecture.batch_norm:
            parts = ("weight", "bias", "running_mean", "running_var")
            layers.append(Layer("batch_norm", tuple(f"norms.{index}.{part}" for part in parts)))
        layers += Layer("silu") if architecture.smooth else _RELU, linear(f"layers.{index + 1}")
    return tuple(layers)
