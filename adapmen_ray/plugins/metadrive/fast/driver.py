"""This module speeds up MetaDrive's IDM driver by showing it only the objects that can change its decision."""

import math
from typing import Any

from metadrive.policy.idm_policy import FrontBackObjects

from adapmen_ray.plugins.metadrive.fast.bodies import Body, Car

_SIGHT = 50.0  # MetaDrive shows a driver whatever touches a cylinder of this radius.
_SURELY_SEEN, _NEVER_SEEN = _SIGHT - 5, _SIGHT + 8


class Driver:
    """A driver wraps a stock policy. It also stands in for the lidar, which the policy asks what is near."""

    def __init__(self, policy: Any, car: Car, bodies: list[Body]) -> None:
        self._policy, self.car, self._bodies = policy, car, bodies
        self._watched_road: Any = None
        self._watched_lanes: set[Any] = set()
        policy.control_object, car.lidar = car, self
        self._stock_routing, policy.move_to_next_road = policy.move_to_next_road, self._is_on_route

    def act(self) -> Any:
        policy = self._policy
        if not (self._keeps_its_lane() and self._has_a_clear_road()):
            return policy.act()
        # On most steps: there is nobody to follow or overtake, so what is beside and behind cannot matter.
        policy.target_speed = policy.NORMAL_SPEED
        policy.overtake_timer += 1
        return [policy.steering_control(self.car.lane), policy.acceleration(None, policy.MAX_LONG_DIST)]

    def _keeps_its_lane(self) -> bool:
        lane = self.car.lane
        return lane is self._policy.routing_target_lane and lane in self.car.navigation.current_ref_lanes

    def _has_a_clear_road(self) -> bool:
        """Return whether every lane of this road continues, and nothing is ahead in the car's own lane."""
        car, lane, navigation = self.car, self.car.lane, self.car.navigation
        if navigation.next_ref_lanes is not None and len(navigation.next_ref_lanes) < len(navigation.current_ref_lanes):
            return False
        own_place = lane.local_coordinates(car.position)[0]
        for body in self._bodies:
            if (body.lane is lane or body.lane in lane.successors) and body is not car:
                start_of_its_lane = -own_place if body.lane is lane else lane.length - own_place
                if 0 < body.lane.local_coordinates(body.position)[0] + start_of_its_lane < self._policy.MAX_LONG_DIST:
                    return False
        return True

    def _is_on_route(self) -> bool:
        """Return whether the car is on its route. The map is consulted only if the car has left its lane."""
        return self._keeps_its_lane() or self._stock_routing()

    def get_surrounding_objects(self, _: Any) -> list[Body]:
        car, target, road = self.car, self._policy.routing_target_lane, self.car.navigation.current_ref_lanes
        if road is not self._watched_road:
            self._watched_road, self._watched_lanes = road, set().union(*(lane.joined for lane in road))
        on_road = target in road
        lanes = self._watched_lanes if on_road else target.joined
        seen = []
        for body in self._bodies:
            if body.lane in lanes and body is not car:
                distance = math.dist(body.position, car.position)
                if distance < _SURELY_SEEN or (distance < _NEVER_SEEN and self._sees(body, road if on_road else None)):
                    seen.append(body)
        return seen

    def _sees(self, body: Body, road: Any) -> bool:
        """Return whether the driver sees a body at the edge of its sight. Ask Bullet only if the body would matter."""
        policy, vehicle = self._policy, self.car.thing
        found = FrontBackObjects.get_find_front_back_objs(
            [body], policy.routing_target_lane, self.car.position, policy.MAX_LONG_DIST, road
        )
        return body in found.front_objs + found.back_objs and body.thing in vehicle.lidar.get_surrounding_objects(
            vehicle
        )
