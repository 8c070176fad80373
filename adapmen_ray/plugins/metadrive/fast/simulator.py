"""This module replaces MetaDrive's step, including a car's change from one road of its route to the next.

MetaDrive's own code still resets an episode, removes traffic, and finds a car's lane where that is in doubt.
"""

from typing import Any

import numpy as np
from metadrive.policy.idm_policy import IDMPolicy

from adapmen_ray.plugins.metadrive import METADRIVE_HORIZON
from adapmen_ray.plugins.metadrive.fast import building, lanes
from adapmen_ray.plugins.metadrive.fast.bodies import Body, Car
from adapmen_ray.plugins.metadrive.fast.driver import Driver
from adapmen_ray.plugins.metadrive.fast.senses import Senses
from adapmen_ray.plugins.metadrive.simulator import PENALTY, StockSimulator


class FastSimulator(StockSimulator):
    """This simulator plays the same episodes as the stock one, in less time."""

    def reset(self, seed: int) -> Any:
        with building.lean():
            result = super().reset(seed)
        engine = self.engine
        if not hasattr(self.agent.lane, "joined"):
            lanes.prepare(engine.current_map.road_network)
        self._car = Car(self.agent)
        others = [
            thing for thing in engine.get_objects().values() if hasattr(thing, "lane") and thing is not self.agent
        ]
        self._bodies = [self._car, *map(Body, others)]
        self._drivers: list[Driver] = []
        self._senses = Senses(self._car, self._bodies, engine)
        self._traffic, self._world = engine.traffic_manager, engine.physics_world.dynamic_world
        self._task = self.config.get_dict()
        self._engine = engine
        # All of a step's ticks in one call pose the scene once. Bullet counts in float32, and no time may be left over.
        tick, count = np.float32(self._task["physics_world_step_size"]), self._task["decision_repeat"]
        self._ticks = float(tick * np.float32(count)), count, float(tick)
        return result

    def idm_driver(self) -> Any:
        return Driver(IDMPolicy(self.agent, self.current_seed), self._car, self._bodies)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        car, vehicle = self._car, self._car.thing
        last_position, last_heading = car.position, car.heading
        vehicle.crash_vehicle = vehicle.crash_object = False
        self._engine.episode_step += 1
        self._release_traffic()
        car.drive(*action)
        for driver in self._drivers:
            driver.car.drive(*driver.act())
        self._advance_physics()
        car.follow_route()
        self._senses.look_around()
        self._senses.feel_crashes()
        self._follow_traffic_routes()

        road, width = car.navigation.current_ref_lanes, car.lane.width
        left = road[0].local_coordinates(car.position)[1] + width / 2
        right = width * len(road) - left
        off_road, arrived = bool(left < 0 or right < 0), self._has_arrived()
        cost = 1.0 if off_road or vehicle.crash_vehicle or vehicle.crash_object else 0.0
        if arrived:
            reward = self._task["success_reward"]
        elif cost:
            reward = -PENALTY
        else:
            reward = 0.0 if self._senses.touches_kerb() else self._progress_reward(last_position)
        info = {"arrive_dest": arrived, "out_of_road": off_road, "cost": cost}
        info |= {"crash_vehicle": vehicle.crash_vehicle, "crash_object": vehicle.crash_object}
        observation = self._senses.observe(left, right, last_heading)
        return observation, reward, arrived or off_road, self._engine.episode_step >= METADRIVE_HORIZON, info

    def _release_traffic(self) -> None:
        """Start the traffic of the next block of the map, once our car has reached the road before that block."""
        waiting = self._traffic.block_triggered_vehicles
        if waiting and self._car.lane.index[:2] == (
            waiting[-1].trigger_road.start_node,
            waiting[-1].trigger_road.end_node,
        ):
            for name in waiting.pop().vehicles:
                index = next(index for index, body in enumerate(self._bodies) if body.thing.name == name)
                self._bodies[index] = car = Car(self._bodies[index].thing)
                self._traffic._traffic_vehicles.append(car.thing)
                self._drivers.append(Driver(self._engine.get_policy(name), car, self._bodies))

    def _advance_physics(self) -> None:
        self._world.doPhysics(*self._ticks)
        for body in self._bodies:
            if body.moves:
                point = body.origin.getPos()  # Unpacking it would end in an IndexError, which is slow.
                body.position = point.x, point.y
        self._car.read_motion()
        for driver in self._drivers:
            driver.car.read_motion()

    def _follow_traffic_routes(self) -> None:
        for driver in tuple(self._drivers):
            car = driver.car
            car.follow_route()
            if not car.thing.on_lane:
                self._drivers.remove(driver)
                self._bodies.remove(car)
                self._traffic._traffic_vehicles.remove(car.thing)
                self._traffic.clear_objects([car.thing.id])
                self._senses.look_around()

    def _has_arrived(self) -> bool:
        last_lane = self._car.navigation.final_lane
        near_the_end = abs(last_lane.local_coordinates(self._car.position)[0] - last_lane.length) < 6
        return near_the_end and bool(self._is_arrive_destination(self._car.thing))

    def _progress_reward(self, last_position: Any) -> float:
        car, navigation = self._car, self._car.navigation
        lane, sense = car.lane, 1
        if lane not in navigation.current_ref_lanes:
            lane, sense = navigation.current_ref_lanes[0], -1 if navigation.current_road.is_negative_road() else 1
        progress = lane.local_coordinates(car.position)[0] - lane.local_coordinates(last_position)[0]
        speed = car.speed_km_h / car.top_speed
        return sense * (self._task["driving_reward"] * progress + self._task["speed_reward"] * speed)
