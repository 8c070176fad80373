"""A student of format version 1 has weights and no graph. This gives it one, without torch."""

from typing import Any

from gymnasium import spaces

from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.graph import TO_FLOAT, Link, Weights, convolution, linear


def upgrade(
    observation_space: spaces.Space[Any], action_space: spaces.Space[Any], hidden: tuple[int, ...], weights: Weights
) -> StudentModel:
    observations, relu = Observations(observation_space), Link("Relu")
    chain = [Link("Transpose", attributes={"perm": [0, 3, 1, 2]})] if observations.channels_last else []
    if observations.is_image:
        chain += [TO_FLOAT, Link("Div", (255,)), convolution("convolutions.0", 4), relu]
        chain += [convolution("convolutions.2", 2), relu, Link("Flatten")]
    else:
        chain += [Link("Sub", ("mean",)), Link("Div", ("scale",))]
    for index in range(len(hidden)):
        chain += [linear(f"layers.{index}"), relu]
    chain.append(linear(f"layers.{len(hidden)}"))
    return StudentModel(Architecture(observation_space, action_space, hidden, flatten=True), tuple(chain), weights)
