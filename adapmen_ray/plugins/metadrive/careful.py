"""The expert `metadrive-careful` is a student with memory that learnt from IDM, MetaDrive's rule-based driver."""

from typing import Any

import numpy as np

from adapmen_ray import registry
from adapmen_ray.experts.formats import read_model
from adapmen_ray.plugins.metadrive import lane_view
from adapmen_ray.plugins.metadrive.env import CONTROLS


class CarefulDriver:
    """This driver was trained on the lane view. It accepts that view or MetaDrive's plain observation."""

    def __init__(self) -> None:
        self.action_space = CONTROLS
        self._driver = read_model(registry.MODELS / "metadrive-careful.safetensors").bind(lane_view.SPACE, CONTROLS)

    def start_episode(self, index: int, env: Any) -> None:
        self._driver.start_episode(index, env)

    def act(self, observations: np.ndarray) -> np.ndarray:
        is_plain = observations.shape[1:] != lane_view.SPACE.shape
        return self._driver.act(np.array([*map(lane_view.lane_view, observations)]) if is_plain else observations)
