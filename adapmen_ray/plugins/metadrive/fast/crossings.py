"""This module checks whether a new lane would cross a road. The map's builder asks that for each lane it tries."""

from typing import Any

from metadrive.constants import Decoration
from metadrive.utils.pg.utils import get_lanes_bounding_box

from adapmen_ray.plugins.metadrive.fast.lanes import projection_onto


class Crossings:
    """This class gives the same answers as MetaDrive's check, but measures each road and each new lane only once."""

    def __init__(self) -> None:
        self._boxes: dict[tuple[Any, ...], Any] = {}

    def lane_crosses_a_road(
        self,
        road_network: Any,
        lane: Any,
        positive: float = 0,
        ignored: Any = None,
        ignore_intersection_checking: bool | None = None,
    ) -> bool:
        """Return whether the edge of the lane that `positive` picks crosses a road, like `check_lane_on_road`."""
        if ignore_intersection_checking:
            return True
        box, left_out = get_lanes_bounding_box([lane]), (ignored, (Decoration.start, Decoration.end))
        nearby = [
            other
            for start, ends in road_network.graph.items()
            for end, road in ends.items()
            if road and (start, end) not in left_out and _overlap(box, self._box_of(road))
            for other in road
        ]
        metres = range(1, int(lane.length)) if nearby else ()
        edge = [tuple(map(float, lane.position(at, positive * lane.width_at(at) / 2))) for at in metres]
        return any(
            0 <= along <= other.length and abs(across) <= other.width_at(along) / 2
            for other in nearby
            for along, across in map(projection_onto(other), edge)
        )

    def _box_of(self, road: list[Any]) -> Any:
        """Return a road's bounding box. It is cached by the road's shape, because the builder also moves lanes."""
        key = tuple((each.start[0], each.start[1], each.end[0], each.end[1], each.length, each.width) for each in road)
        if key not in self._boxes:
            self._boxes[key] = get_lanes_bounding_box(road)
        return self._boxes[key]


def _overlap(first: Any, second: Any) -> bool:
    (right, left, top, bottom), (other_right, other_left, other_top, other_bottom) = first, second
    return left <= other_right and other_left <= right and bottom <= other_top and other_bottom <= top
