"""MetaDrive's top-down view for someone who steers: the car points up, and the route is marked."""

import math
from itertools import pairwise
from typing import Any

import cv2
import numpy as np

_PIXELS_PER_METRE = 5
_DRAWN_SIDE = 520
_SHOWN_SIZE = (420, 400)
_CAR = np.array([210, 260])
_ROUTE_COLOUR = (0, 114, 178)
_METRES_BETWEEN_MARKS = 5


def drivers_view(simulator: Any) -> np.ndarray:
    north_up = simulator.render(
        mode="topdown",
        window=False,
        screen_size=(_DRAWN_SIDE, _DRAWN_SIDE),
        film_size=(4000, 4000),
        scaling=_PIXELS_PER_METRE,
        num_stack=1,
    )
    car = simulator.agent
    # MetaDrive can turn the picture itself, at twice the cost of drawing it.
    turn = cv2.getRotationMatrix2D((_DRAWN_SIDE / 2, _DRAWN_SIDE / 2), 90 - math.degrees(car.heading_theta), 1)
    turn[:, 2] += _CAR - _DRAWN_SIDE / 2
    view = cv2.warpAffine(np.ascontiguousarray(north_up), turn, _SHOWN_SIZE, borderValue=(255, 255, 255))
    scale = simulator.top_down_renderer.scaling
    offsets = (_route_ahead(car.navigation) - np.array(car.position)) * scale * [1, -1]
    for x, y in (offsets @ turn[:, :2].T + _CAR).round().astype(int).tolist():
        cv2.circle(view, (x, y), 2, _ROUTE_COLOUR, cv2.FILLED, cv2.LINE_AA)
    speed = f"{car.speed_km_h:.0f} km/h"
    cv2.putText(view, speed, (10, _SHOWN_SIZE[1] - 12), cv2.FONT_HERSHEY_SIMPLEX, 0.55, (40, 40, 40), 1, cv2.LINE_AA)
    return view


def _route_ahead(navigation: Any) -> np.ndarray:
    """Points along the middle lane of this road and the next few."""
    nodes = navigation.checkpoints[navigation.checkpoints.index(navigation.current_road.start_node) :][:6]
    roads = (navigation.map.road_network.graph[start][end] for start, end in pairwise(nodes))
    lanes = (road[(len(road) - 1) // 2] for road in roads)
    return np.array([lane.position(at, 0) for lane in lanes for at in np.arange(0, lane.length, _METRES_BETWEEN_MARKS)])
