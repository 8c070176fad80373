"""This module draws the road from above, both for clips and for a person who steers at the console."""

import math
from itertools import pairwise
from typing import Any

import cv2  # MetaDrive itself needs it.
import numpy as np
from metadrive.constants import PGLineType

SIDE = 400
_PIXELS_PER_METRE = 5
_FRACTION_BITS = 4  # OpenCV takes points between pixels as fixed-point numbers.
_METRES_BETWEEN_POINTS = 2
_GROUND, _ROAD, _PAINT = (255, 255, 255), (228, 228, 228), (110, 110, 110)
_OUR_CAR, _TRAFFIC, _OBSTACLE = (0, 158, 115), (70, 70, 70), (230, 159, 0)
_CORNERS = np.array([(1, 1), (1, -1), (-1, -1), (-1, 1)]) / 2

# These are for the driver's view.
_DRAWN_SIDE = 680  # Turned any way, it still covers what is shown.
_SHOWN_SIZE = (420, 400)
_CAR = np.array([210, 260])
_ROUTE_COLOUR = (0, 114, 178)
_METRES_BETWEEN_MARKS = 5


class TopDownView:
    """This view keeps our car in the middle. MetaDrive's own view takes several times as long for a frame.

    It reads the map once, so each episode needs a new view.
    """

    def __init__(self, simulator: Any) -> None:
        self._simulator = simulator
        roads = simulator.current_map.road_network.graph.values()
        self._lanes = [_LaneShape(lane) for ends in roads for road in ends.values() for lane in road]

    def draw(self, side: int = SIDE) -> np.ndarray:
        car, picture = self._simulator.agent, np.full((side, side, 3), _GROUND[0], np.uint8)
        centre = float(car.position[0]), float(car.position[1])
        lanes = [lane for lane in self._lanes if lane.is_near(centre, side / _PIXELS_PER_METRE / 2)]
        offset = (side // 2 << _FRACTION_BITS) - _in_pixels(centre)
        for lane in lanes:
            cv2.fillPoly(picture, [lane.outline + offset], _ROAD, shift=_FRACTION_BITS)
        lines = [line for lane in lanes for group in lane.lines for line in group + offset]
        cv2.polylines(picture, lines, False, _PAINT, 1, cv2.LINE_AA, _FRACTION_BITS)
        for thing in self._simulator.engine.get_objects(lambda each: hasattr(each, "lane")).values():
            if math.dist(thing.position, centre) < side / _PIXELS_PER_METRE:
                colour = _OUR_CAR if thing is car else _TRAFFIC if hasattr(thing, "navigation") else _OBSTACLE
                cv2.fillConvexPoly(picture, _footprint(thing) + offset, colour, cv2.LINE_AA, _FRACTION_BITS)
        return picture

    def draw_for_a_driver(self) -> np.ndarray:
        """Return the view turned so that the car points up, with the route marked on it."""
        car = self._simulator.agent
        turn = cv2.getRotationMatrix2D((_DRAWN_SIDE / 2, _DRAWN_SIDE / 2), 90 - math.degrees(car.heading_theta), 1)
        turn[:, 2] += _CAR - _DRAWN_SIDE / 2
        view = cv2.warpAffine(self.draw(_DRAWN_SIDE), turn, _SHOWN_SIZE)
        offsets = (_route_ahead(car.navigation) - np.array(car.position)) * _PIXELS_PER_METRE * [1, -1]
        for x, y in (offsets @ turn[:, :2].T + _CAR).round().astype(int).tolist():
            cv2.circle(view, (x, y), 2, _ROUTE_COLOUR, cv2.FILLED, cv2.LINE_AA)
        speed, corner = f"{car.speed_km_h:.0f} km/h", (10, _SHOWN_SIZE[1] - 12)
        return cv2.putText(view, speed, corner, cv2.FONT_HERSHEY_SIMPLEX, 0.55, (40, 40, 40), 1, cv2.LINE_AA)


class _LaneShape:
    """This holds a lane's outline in pixels, and its painted lines in groups of equal length."""

    def __init__(self, lane: Any) -> None:
        metres = np.array([lane.get_polyline(_METRES_BETWEEN_POINTS, side * lane.width / 2) for side in (-1, 1)])
        self._low, self._high = metres.min((0, 1)).tolist(), metres.max((0, 1)).tolist()
        left, right = edges = _in_pixels(metres)
        self.outline = np.vstack((left, right[::-1]))
        self.lines = [
            edge[: len(edge) // 3 * 3].reshape(-1, 3, 2)[:, :2] if kind == PGLineType.BROKEN else edge[None]
            for edge, kind in zip(edges, lane.line_types, strict=True)
            if kind != PGLineType.NONE
        ]

    def is_near(self, centre: tuple[float, float], reach: float) -> bool:
        (left, bottom), (right, top), (x, y) = self._low, self._high, centre
        return left - reach < x < right + reach and bottom - reach < y < top + reach


def _footprint(thing: Any) -> np.ndarray:
    cos, sin = math.cos(thing.heading_theta), math.sin(thing.heading_theta)
    corners = _CORNERS * (thing.top_down_length, thing.top_down_width)
    return _in_pixels(corners @ np.array([(cos, sin), (-sin, cos)]) + tuple(thing.position))


def _in_pixels(metres: Any) -> np.ndarray:
    return (np.multiply(metres, (1, -1)) * (_PIXELS_PER_METRE << _FRACTION_BITS)).astype(np.int32)


def _route_ahead(navigation: Any) -> np.ndarray:
    """Return points along the middle lane of the car's present road and of the next few on its route."""
    nodes = navigation.checkpoints[navigation.checkpoints.index(navigation.current_road.start_node) :][:6]
    roads = (navigation.map.road_network.graph[start][end] for start, end in pairwise(nodes))
    lanes = (road[(len(road) - 1) // 2] for road in roads)
    return np.array([lane.position(at, 0) for lane in lanes for at in np.arange(0, lane.length, _METRES_BETWEEN_MARKS)])
