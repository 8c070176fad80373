"""These two MPCs give more or less of their plans, and the drone's may have a wrong model."""

from adapmen_ray import Plan
from adapmen_ray.plugins.planner.mpc import SlungLoadPlans


def _drone(parts: int, mass_factor: float = 1) -> type:
    """Return a planner that gives its first action (0), its actions (1), also its states (2), or also gains (3)."""

    class Planner(SlungLoadPlans):
        def __init__(self) -> None:
            super().__init__(mass_factor)

        def __call__(self, observation):
            return _cut(super().__call__(observation), parts)

    return Planner


def _cut(plan: Plan | None, parts: int):
    return plan and (Plan(*(plan.actions, plan.observations, plan.gains)[:parts]) if parts else plan.actions[0])


First, Actions, States, Gains = (_drone(parts) for parts in range(4))
HeavyFirst, HeavyActions, _, HeavyGains = (_drone(parts, 1.2) for parts in range(4))
LightFirst, LightActions, _, LightGains = (_drone(parts, 0.8) for parts in range(4))


class CraneFirst:
    restartable = True

    def __init__(self) -> None:
        from examples.do_mpc_crane import Controller

        self._controller = Controller()

    def reset(self) -> None:
        self._controller.reset()

    def __call__(self, observation):
        return _cut(self._controller(observation), 0)
