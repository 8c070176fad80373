"""This module computes the 259 numbers that our car observes, and finds what the car touches."""

import math
from typing import Any

import numpy as np
from metadrive.component.lane.circular_lane import CircularLane
from metadrive.constants import CollisionGroup, MetaDriveType
from panda3d.bullet import BulletBoxShape
from panda3d.core import BitMask32, Point3, TransformState, Vec3

from adapmen_ray.plugins.metadrive.fast.bodies import Body, Car
from adapmen_ray.plugins.metadrive.fast.lanes import TURN

_STATE, _RAYS, _RANGE, _RAY_HEIGHT = 19, 240, 50.0, 1.2
_RAY_STEP = TURN / _RAYS
_NOTHING_IN_RANGE = np.ones(_STATE + _RAYS, np.float32)
_SLACK = 0.05  # Metres around a body within which a ray is still cast.
_KERBS = (MetaDriveType.BOUNDARY_LINE, MetaDriveType.BOUNDARY_SIDEWALK, MetaDriveType.GUARDRAIL)


class Senses:
    """This class provides our car's lidar, its state and its contacts for one episode."""

    def __init__(self, car: Car, bodies: list[Body], engine: Any) -> None:
        self._car, self._bodies = car, bodies
        self._world, self._root, map_ = engine.physics_world.dynamic_world, engine.origin, engine.current_map
        self._lane_scale, self._road_scale = map_.MAX_LANE_WIDTH, (map_.MAX_LANE_NUM + 1) * map_.MAX_LANE_WIDTH
        self._footprint = BulletBoxShape(Vec3(car.thing.LENGTH / 2, car.thing.WIDTH / 2, 1))
        self._lidar_mask = CollisionGroup.can_be_lidar_detected()
        self._waypoints: dict[tuple[Any, ...], Any] = {}
        self._in_range: list[tuple[Body, float]] = []

    def look_around(self) -> None:
        """Note which bodies are within the lidar's range, and how far away. Call this after they have moved."""
        car, position = self._car, self._car.position
        self._in_range = [
            (body, distance)
            for body in self._bodies
            if (distance := math.dist(body.position, position)) < _RANGE + _SLACK + 2 * body.reach and body is not car
        ]

    def observe(self, left: float, right: float, last_heading: tuple[float, float]) -> np.ndarray:
        car = self._car
        vehicle, road, next_road = car.thing, car.navigation.current_ref_lanes, car.navigation.next_ref_lanes
        turned = math.acos(max(0.0, min(1.0, car.heading[0] * last_heading[0] + car.heading[1] * last_heading[1])))
        observation = _NOTHING_IN_RANGE.copy()
        state = (
            left / self._road_scale,
            right / self._road_scale,
            self._sideways_heading(road[-1]) / 2 + 0.5,
            (car.speed_km_h + 1) / (car.top_speed + 1),
            (vehicle.steering / vehicle.MAX_STEERING + 1) / 2,
            (vehicle.steering + 1) / 2,
            (vehicle.throttle_brake + 1) / 2,
            turned / 0.1,
            car.lateral / self._lane_scale + 0.5,
            *self._waypoint(road[0], len(road)),
            *self._waypoint((next_road or road)[0], len(road)),
        )
        observation[:_STATE] = [0.0 if each < 0 else 1.0 if each > 1 else each for each in state]
        self._scan(observation[_STATE:])
        return observation

    def feel_crashes(self) -> None:
        """Add the present contacts to those that the physics reported during the step."""
        car = self._car
        if any(distance < body.reach + car.reach + 3 for body, distance in self._in_range):
            for contact in self._world.contactTest(car.node, True).getContacts():
                names = contact.getNode0().getName(), contact.getNode1().getName()
                other = names[0] if names[1] == MetaDriveType.VEHICLE else names[1]
                car.thing.crash_vehicle |= other == MetaDriveType.VEHICLE
                car.thing.crash_object |= MetaDriveType.is_traffic_object(other)

    def touches_kerb(self) -> bool:
        (x, y), turn = self._car.position, Vec3(math.degrees(self._car.heading_theta), 0.0, 0.0)
        above = TransformState.makePosHpr(Vec3(x, y, 10.0), turn)
        below = TransformState.makePosHpr(Vec3(x, y, -1.0), turn)
        hit = self._world.sweepTestClosest(self._footprint, above, below, CollisionGroup.Sidewalk, 0.0)
        return bool(hit.hasHit() and hit.getNode().getName() in _KERBS)

    def _sideways_heading(self, lane: Any) -> float:
        (x, y), (heading_x, heading_y) = self._car.position, self._car.heading
        if not isinstance(lane, CircularLane):
            across_x, across_y = lane.direction_lateral.tolist()
            return heading_x * across_x + heading_y * across_y
        x, y = x - lane.center[0], y - lane.center[1]
        return lane.direction * (heading_x * x + heading_y * y) / math.hypot(x, y)

    def _waypoint(self, lane: Any, lanes: int) -> tuple[float, ...]:
        """Return where the end of a road lies from the car, and how that road bends."""
        car = self._car
        key, navigation = (lane, lanes, car.lane.width), car.navigation
        if key not in self._waypoints:
            metrics, _, point = navigation._get_info_for_checkpoint(1, lane, car.thing)
            self._waypoints[key] = float(point[0]), float(point[1]), tuple(map(float, metrics[2:]))
        x, y, bend = self._waypoints[key]
        x, y = x - car.position[0], y - car.position[1]
        scale = 0.5 / max(math.hypot(x, y), navigation.NAVI_POINT_DIST)
        offset = car.origin.getRelativeVector(self._root, Vec3(x * scale, y * scale, 0))
        return 0.5 + offset.y, 0.5 - offset.x, *bend

    def _scan(self, distances: np.ndarray) -> None:
        car, cone_ahead = self._car, False
        rays: set[int] = set()
        (x, y), heading = car.position, car.heading_theta
        for body, distance in self._in_range:
            first, last = self._bearings(body, distance)
            rays.update(range(math.ceil(first / _RAY_STEP), math.floor(last / _RAY_STEP) + 1))
            cone_ahead |= body.is_round and last % TURN < (last - first) / 2
        if not rays:
            return
        start, cast, mask, own_mask = (
            Point3(x, y, _RAY_HEIGHT),
            self._world.rayTestClosest,
            self._lidar_mask,
            car.node.getIntoCollideMask(),
        )
        car.node.setIntoCollideMask(BitMask32.allOff())  # The rays start inside the car.
        end = Point3()
        for ray in {ray % _RAYS for ray in rays}:
            angle = ray * _RAY_STEP + heading
            end.set(_RANGE * math.cos(angle) + x, _RANGE * math.sin(angle) + y, _RAY_HEIGHT)
            distances[ray] = cast(start, end, mask).getHitFraction()
        car.node.setIntoCollideMask(own_mask)
        # MetaDrive's choice of rays does not wrap round to the first, so it misses a cone which that ray only grazes.
        if distances[0] < 1 and cone_ahead and not car.thing.lidar._get_lidar_mask(car.thing, _RAYS, _RANGE)[0][0]:
            distances[0] = 1

    def _bearings(self, body: Body, distance: float) -> tuple[float, float]:
        """Return the two angles, measured from the car's heading, between which a body lies."""
        car = self._car
        bearing = math.atan2(body.position[1] - car.position[1], body.position[0] - car.position[0]) - car.heading_theta
        upright = not body.moves or body.origin.getMat().getCell(2, 2) > 0.995
        reach = body.reach + _SLACK + (0 if upright and not body.moves else 0.3 if upright else 3)
        if distance <= reach:
            return -car.heading_theta, TURN - car.heading_theta
        spread = math.asin(reach / distance)
        return bearing - spread, bearing + spread
