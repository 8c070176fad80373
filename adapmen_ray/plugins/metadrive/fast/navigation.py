"""This module keeps a car's navigation correct without updating it on every step."""

from typing import Any

import numpy as np
from metadrive.component.navigation_module.node_network_navigation import NodeNetworkNavigation
from metadrive.component.road_network import Road


class LazyNavigation(NodeNetworkNavigation):
    """This navigation computes the car's progress and its checkpoints' information only when they are read.

    The task itself never reads them, but a privileged expert may.
    """

    _vehicle: Any
    _travelled_before: float  # In metres, up to `_last_long_in_ref_lane` on the present road.

    @classmethod
    def take_over(cls, vehicle: Any) -> "LazyNavigation":
        """Convert the vehicle's stock navigation in place, so that everything that refers to it stays valid."""
        navigation = vehicle.navigation
        navigation._vehicle, navigation._travelled_before = vehicle, navigation.travelled_length
        navigation.__class__ = cls
        return navigation

    def update_localization(self, ego_vehicle: Any) -> None:
        """Do nothing, because the fast step has already found the car's lane and road."""

    def enter_next_road(self) -> None:
        """Move on to the road that the target checkpoints now name."""
        self._travelled_before = self.travelled_length
        road, following = (Road(*self.checkpoints[at : at + 2]) for at in self._target_checkpoints_index)
        self.current_road, self.current_ref_lanes = road, road.get_lanes(self.map.road_network)
        is_last = following.start_node == road.start_node
        self.next_road = None if is_last else following
        self.next_ref_lanes = None if is_last else following.get_lanes(self.map.road_network)
        self._last_long_in_ref_lane = self._metres_along_road()

    @property
    def travelled_length(self) -> float:
        """Return the metres travelled along the route, from which MetaDrive derives `route_completion`."""
        return self._travelled_before + self._metres_along_road() - self._last_long_in_ref_lane

    @travelled_length.setter
    def travelled_length(self, metres: float) -> None:  # MetaDrive's `set_route` starts the count again.
        self._travelled_before = metres

    @property
    def navi_arrow_dir(self) -> list[float]:
        return [heading for _, heading, _ in self._next_checkpoints()]

    def get_navi_info(self) -> np.ndarray:
        return np.concatenate([info for info, _, _ in self._next_checkpoints()], dtype=np.float32)

    def _metres_along_road(self) -> float:
        return self.current_ref_lanes[0].local_coordinates(self._vehicle.position)[0]

    def _next_checkpoints(self) -> list[Any]:
        roads = self.current_ref_lanes, self.next_ref_lanes or self.current_ref_lanes
        return [self._get_info_for_checkpoint(index, road[0], self._vehicle) for index, road in enumerate(roads)]
