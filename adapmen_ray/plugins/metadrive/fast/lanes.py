"""This module computes the geometry of lanes on plain floats.

The order of operations is MetaDrive's, so the results are equal to the last bit.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from metadrive.component.lane.circular_lane import CircularLane

Projection = Callable[[Any], tuple[float, float]]
PI, TURN = math.pi, 2 * math.pi


def wrap(angle: float) -> float:
    angle %= TURN
    return angle - TURN if angle > PI else angle


def prepare(road_network: Any) -> None:
    """Give each lane of a finished map quick answers to what the step asks of it."""
    roads = [road for ends in road_network.graph.values() for road in ends.values()]
    lanes = [lane for road in roads for lane in road]
    starts, ends = np.array([lane.start for lane in lanes]), np.array([lane.end for lane in lanes])
    near = (np.abs(ends[:, :1] - starts[:, 0]) < 1) & (np.abs(ends[:, 1:] - starts[:, 1]) < 1)
    for lane, candidates in zip(lanes, near, strict=True):
        lane.successors = {lanes[i] for i in candidates.nonzero()[0] if lane.is_previous_lane_of(lanes[i])}
        lane.is_previous_lane_of = lane.successors.__contains__
        lane.joined = {lane, *lane.successors}
        lane.local_coordinates = projection_onto(lane)
        # Arithmetic on NumPy's numbers is several times slower, and it spreads to every result.
        vars(lane).update({name: float(value) for name, value in vars(lane).items() if type(value) is np.float64})
    for lane in lanes:
        for successor in lane.successors:
            successor.joined.add(lane)
    for road in roads:
        # A ramp's lane runs into its neighbour.
        side_by_side = all(_runs_beside(left, right) for left, right in pairwise(road))
        for lane in road:
            lane.has_own_strip = side_by_side and lane.need_lane_localization


def _runs_beside(left: Any, right: Any) -> bool:
    points = (right.position(share * right.length, 0) for share in (0, 0.5, 1))
    gap = (left.width + right.width) / 2
    return all(abs(left.local_coordinates(point)[1] - gap) < 1e-3 for point in points)


def projection_onto(lane: Any) -> Projection:
    """Return a function that converts a point to its metres along the lane and across it."""
    return _onto_arc(lane) if isinstance(lane, CircularLane) else _onto_line(lane)


def _onto_line(lane: Any) -> Projection:
    x0, y0, along_x, along_y, across_x, across_y = map(float, (*lane.start, *lane.direction, *lane.direction_lateral))

    def project(position: Any) -> tuple[float, float]:
        x, y = position[0] - x0, position[1] - y0
        return x * along_x + y * along_y, x * across_x + y * across_y

    return project


def _onto_arc(lane: Any) -> Projection:
    x0, y0, radius, length = map(float, (*lane.center, lane.radius, lane.length))
    first, last, sense = float(lane.start_phase), float(lane.end_phase), lane.direction
    wrapped_first, wrapped_last = wrap(first), wrap(last)

    def project(position: Any) -> tuple[float, float]:
        x, y = position[0] - x0, position[1] - y0
        phase = wrap(math.atan2(y, x))
        if abs(wrap(phase - wrapped_first)) > abs(wrap(phase - wrapped_last)):
            along = wrap(sense * (phase - last)) * radius + length
        else:
            along = wrap(sense * (phase - first)) * radius
        return along, sense * (math.sqrt(x**2 + y**2) - radius)

    return project
