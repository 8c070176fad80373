"""The lane view reads the lidar as IDM reads the road: it reports what is nearest in each lane.

On a bend, one beam points at another lane from moment to moment. A network does not learn that geometry from the few
obstacles of a hundred scenarios.
"""

import numpy as np
from gymnasium import spaces

SPACE = spaces.Box(-np.inf, np.inf, (45,), np.float32)

_STATE, _BEAMS, _SECTORS = 19, 240, 16
_TO_LEFT_EDGE, _HEADING, _OFFSET, _THIS_ROAD, _NEXT_ROAD = 0, 2, 8, slice(9, 14), slice(14, 19)
_BEARINGS = np.arange(_BEAMS) * 2 * np.pi / _BEAMS
# In metres. The scales are those by which MetaDrive divides.
_LIDAR_SCALE, _ROAD_SCALE, _LANE_SCALE, _RADIUS_SCALE, _WAYPOINT_SCALE = 50, 18, 4.5, 70.5, 100
_LANE_WIDTH, _HALF_LANE, _HALF_CAR, _SIGHT, _CLOSE, _SOON = 3.5, 1.6, 1.3, 35, 15, 20


def lane_view(observation: np.ndarray) -> np.ndarray:
    """Convert MetaDrive's plain observation to the lane view.

    The view starts with the car's state. Next comes the nearness of the closest object ahead and behind: in the car's
    path, in its lane and in the two lanes beside it. It ends with the nearness in each direction, and the road's
    curvature here and just ahead.
    """
    distances = _LIDAR_SCALE * observation[_STATE:]
    bearings = _BEARINGS - np.arcsin(2 * observation[_HEADING] - 1)  # From the lane's direction.
    is_ahead = np.cos(bearings) > 0
    here, next_road = (_curvature(observation, road) for road in (_THIS_ROAD, _NEXT_ROAD))
    to_next_road = _WAYPOINT_SCALE * np.hypot(*observation[_THIS_ROAD][:2] - 0.5)
    bend = here * distances**2 + (next_road - here) * np.maximum(distances - to_next_road, 0) ** 2 * is_ahead
    left_of_path = distances * np.sin(bearings) - bend / 2
    lanes = _LANE_SCALE * (observation[_OFFSET] - 0.5) + _LANE_WIDTH * np.array([[0], [1], [-1]])
    strips = np.vstack((np.abs(left_of_path) < _HALF_CAR, np.abs(left_of_path - lanes) < _HALF_LANE))
    nearest = (_nearness(distances, _SIGHT) * strips[:, None] * [is_ahead, ~is_ahead]).max(2)
    around = np.roll(distances, _BEAMS // _SECTORS // 2).reshape(_SECTORS, -1).min(1)
    bends = _SOON * here, _SOON * next_road * _nearness(to_next_road, _SOON)
    return np.concatenate((observation[:_STATE], nearest.ravel(), _nearness(around, _CLOSE), bends), dtype=np.float32)


def _nearness(distances: np.ndarray, reach: float) -> np.ndarray:
    return np.maximum(1 - distances / reach, 0)


def _curvature(observation: np.ndarray, road: slice) -> float:
    """Return the road's curvature at the car's distance from the edge: positive to the left, and 0 if straight."""
    _, _, radius, direction, _ = observation[road].tolist()
    leftwards = 1 - 2 * direction
    from_first_lane = _ROAD_SCALE * float(observation[_TO_LEFT_EDGE]) - _LANE_WIDTH / 2
    return leftwards / max(_RADIUS_SCALE * radius + leftwards * from_first_lane, 3)
