"""This module wraps vehicles and obstacles, so that their poses are read from the physics only once a step."""

import math
from typing import Any

import numpy as np

from adapmen_ray.plugins.metadrive.fast.lanes import PI, wrap
from adapmen_ray.plugins.metadrive.fast.navigation import LazyNavigation

_CLEAR_OF_THE_EDGE = 0.15  # Metres. Nearer to a lane's edge than this, Bullet decides which lane a car is in.


class Body:
    """A body stands in for one of MetaDrive's objects wherever the driving policy looks at one."""

    def __init__(self, thing: Any) -> None:
        self.thing, self.origin, self.node, self.lane = thing, thing.origin, thing.body, thing.lane
        self.is_round = hasattr(thing, "RADIUS")
        self.reach = thing.RADIUS if self.is_round else math.hypot(thing.LENGTH, thing.WIDTH) / 2
        self.moves = not self.node.isStatic()
        self.position = tuple(self.origin.getPos())[:2]

    @property
    def speed_km_h(self) -> float:
        return self.thing.speed_km_h

    @property
    def velocity_km_h(self) -> np.ndarray:
        return self.thing.velocity_km_h


class Car(Body):
    """A car is a vehicle that is being driven, by us or by a traffic policy."""

    speed_km_h = 0.0
    lidar: Any = None

    def __init__(self, vehicle: Any) -> None:
        super().__init__(vehicle)
        self.navigation = LazyNavigation.take_over(vehicle)
        self._system, self._steering_range = vehicle.system, vehicle.max_steering
        config = vehicle.config
        self._engine, self._brakes = config["max_engine_force"], config["max_brake_force"]
        self.top_speed = config["max_speed_km_h"]
        self.lateral = 0.0  # From the middle of its lane.
        self._pedals: tuple[float, float] | None = None
        self.read_motion()

    def read_motion(self) -> None:
        velocity = self.node.getLinearVelocity()
        self.speed_km_h = math.sqrt(velocity.x**2 + velocity.y**2) * 3.6
        self.heading_theta = wrap(wrap(self.origin.getH() / 180 * PI) + PI / 2)
        self.heading = math.cos(self.heading_theta), math.sin(self.heading_theta)

    def drive(self, steering: float, throttle: float) -> None:
        self.thing.steering = steering = _control(steering)
        self.thing.throttle_brake = throttle = _control(throttle)
        force = self._engine * throttle if throttle >= 0 and self.speed_km_h <= self.top_speed else 0.0
        brake = 2.0 if throttle >= 0 else -throttle * self._brakes
        system = self._system
        system.setSteeringValue(steering * self._steering_range, 0)
        system.setSteeringValue(steering * self._steering_range, 1)
        last_force, last_brake = self._pedals or (None, None)
        for wheel in range(4):
            if brake != last_brake:
                system.setBrake(brake, wheel)
            if force != last_force:
                system.applyEngineForce(force, wheel)
        self._pedals = force, brake

    def follow_route(self) -> None:
        """Find the car's lane, and move its route on when it enters the next road."""
        navigation, lane = self.navigation, self.lane
        along, self.lateral = lane.local_coordinates(self.position)
        if self._is_well_within(lane, along):
            self.thing.on_lane = True
        else:
            self.lane = lane = navigation._update_current_lane(self.thing)[0]
            along, self.lateral = lane.local_coordinates(self.position)
        if along < navigation.CKPT_UPDATE_RANGE and navigation._update_target_checkpoints(lane.index, along):
            navigation.enter_next_road()

    def _is_well_within(self, lane: Any, along: float) -> bool:
        """Return whether the car is so clearly in this lane of its route that MetaDrive could choose no other."""
        if not (
            lane.has_own_strip
            and abs(self.lateral) < lane.width / 2 - _CLEAR_OF_THE_EDGE
            and _CLEAR_OF_THE_EDGE < along < lane.length - _CLEAR_OF_THE_EDGE
            and lane in self.navigation.current_ref_lanes
        ):
            return False
        return math.cos(lane.heading_theta_at(along) - self.heading_theta) > 0.01


def _control(value: float) -> float:
    return 1.0 if value > 1 else -1.0 if value < -1 else 0.0 if math.isnan(value) else float(value)
