"""These are the `planner` preset's MPC, giving more or less of its plan, with a right or a wrong model."""

from adapmen_ray import Plan
from adapmen_ray.plugins.planner.mpc import SlungLoadPlans


class Whole(SlungLoadPlans):
    mass_factor = 1.0

    def __init__(self):
        super().__init__(self.mass_factor)


class NoGains(Whole):
    def __call__(self, observation):
        return Plan(*self._optimise(observation))


class Actions(Whole):
    def __call__(self, observation):
        return Plan(self._optimise(observation)[0])


class FirstAction(Whole):
    def __call__(self, observation):
        return self._optimise(observation)[0][0]


for kind in (Whole, NoGains, Actions, FirstAction):
    for suffix, factor in (("TooHeavy", 1.2), ("TooLight", 0.8)):
        globals()[name] = type(name := kind.__name__ + suffix, (kind,), {"mass_factor": factor})
