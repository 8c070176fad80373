"""Make mistakes of the kind that a student makes, for fitting a Q."""

import numpy as np

from adapmen_ray.spaces.heads.base import ActionHead, Mistake


def draw_clumsiness(head: ActionHead, generator: np.random.Generator) -> Mistake:
    """Return a function that adds one episode's mistakes to the expert's actions.

    Each mistake lasts a few steps, so that it reaches states from which recovery can fail.
    """
    chance, steps_left = generator.uniform(0.03, 0.4), 0
    mistake = head.draw_mistake(generator)

    def perturb(action: np.ndarray) -> np.ndarray:
        nonlocal mistake, steps_left
        if steps_left == 0 and generator.random() < chance:
            mistake, steps_left = head.draw_mistake(generator), generator.geometric(0.4)
        if steps_left == 0:
            return action
        steps_left -= 1
        return mistake(action)

    return perturb
