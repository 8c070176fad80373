"""This plug-in has a task with a really slow expert: a drone with a slung load, flown by a nonlinear MPC on CasADi."""

import gymnasium

DRONE_ID = "AdapMen/SlungLoad-v0"


def register() -> None:
    if DRONE_ID not in gymnasium.registry:
        gymnasium.register(DRONE_ID, "adapmen_ray.plugins.planner.env:SlungLoadEnv", max_episode_steps=100)
