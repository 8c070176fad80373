"""Conflicting labels are told apart from the sharp edges of a fixed rule."""

import numpy as np
import pytest
from gymnasium import spaces

from adapmen_ray.checks.labels import find_conflict

BOX, ANGLE, CHOICE = spaces.Box(-1, 1, (2,)), spaces.Box(-np.pi, np.pi, (1,)), spaces.Discrete(2)


def conflict_of(expert, space, seen, seed):
    """A point is steered to a goal. The state is both of them, and the student has its first `seen` numbers."""
    generator, rows = np.random.default_rng(seed), []
    for episode in range(40):
        state = generator.uniform(-1, 1, 4)
        for step in range(25):
            rows.append((state[:seen].astype(np.float32), expert(state, generator), episode, step))
            state[:2] += 0.08 * np.sign(state[2:] - state[:2]) + generator.normal(0, 0.02, 2)
    return find_conflict(*map(np.array, zip(*rows, strict=True)), space)


def smooth(state, _):
    return np.clip(4 * (state[2:] - state[:2]), -1, 1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("expert", "space", "seen", "expected"),
    [
        (smooth, BOX, 4, None),
        (lambda state, _: np.sign(state[2:] - state[:2]), BOX, 4, None),
        (lambda state, _: int(state[0] * state[1] > 0), CHOICE, 2, None),
        (lambda state, noise: np.tanh(state[:2] + noise.normal(0, 0.05, 2)), BOX, 2, None),
        (smooth, BOX, 2, "conflict"),
        (lambda state, noise: np.tanh(state[:2] + noise.normal(0, 0.6, 2)), BOX, 2, "conflict"),
        (lambda state, noise: int(state[0] > 0 and noise.random() < 0.5), CHOICE, 2, "conflict"),
        (lambda state, _: np.arctan2(state[1:2], state[0] - 3), ANGLE, 2, "wrap"),
    ],
    ids=["smooth", "bang-bang", "quadrants", "slight noise", "hidden goal", "sampled", "two answers", "heading"],
)
def test_only_labels_that_no_rule_explains_are_a_conflict(expert, space, seen, expected, seed):
    conflict = conflict_of(expert, space, seen, seed)
    assert (conflict and ("wrap" if conflict.wraps else "conflict")) == expected
