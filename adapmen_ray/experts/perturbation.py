"""Mistakes of the kind that a student makes, for fitting a Q and for testing one."""

from collections.abc import Callable

import numpy as np

from adapmen_ray.core.spaces import Actions, DiscreteActions


def draw_mistake(actions: Actions, generator: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """One fixed way to be wrong: another discrete action, or an offset from slight to the whole range."""
    if isinstance(actions, DiscreteActions):
        shift, start, size = generator.integers(1, max(actions.size, 2)), actions.start, actions.size
        return lambda action: start + (action - start + shift) % size
    offset = generator.normal(size=actions.size) * actions.half_range * np.exp(generator.uniform(np.log(0.1), 0))
    clip = actions.clip
    return lambda action: clip(action.reshape(-1, len(offset)) + offset)


def draw_clumsiness(actions: Actions, generator: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """One episode's mistakes. Each lasts a few steps, so that it reaches states from which recovery can fail."""
    chance, steps_left = generator.uniform(0.03, 0.4), 0
    mistake = draw_mistake(actions, generator)

    def perturb(action: np.ndarray) -> np.ndarray:
        nonlocal mistake, steps_left
        if steps_left == 0 and generator.random() < chance:
            mistake, steps_left = draw_mistake(actions, generator), generator.geometric(0.4)
        if steps_left == 0:
            return action
        steps_left -= 1
        return mistake(action)

    return perturb
