"""The unit of an unbounded action, or the range of an image, changes nothing."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation
from toys import Guess, assert_export_agrees, draws_from, first_sign, numbers_in, read_labels, trained

from adapmen_ray import load_student

pytestmark = pytest.mark.slow


class Forces(gymnasium.ActionWrapper):
    def __init__(self, unit):
        super().__init__(Guess(actions="unbounded"))
        self._unit = unit

    def action(self, action):
        return action / np.float32(self._unit)


def float_frames(brightest, in_dict):
    frames = spaces.Box(0, brightest, (24, 24, 3))
    if in_dict:
        whole = spaces.Dict(camera=frames, angle=spaces.Box(-1, 1, (1,)))
        return TransformObservation(
            float_frames(brightest, False), lambda each: {"camera": each, "angle": np.zeros(1, np.float32)}, whole
        )
    return TransformObservation(Guess("image"), lambda each: each * np.float32(brightest / 256), frames)


gymnasium.register("Forces-v0", lambda unit: Forces(unit))
gymnasium.register("FloatFrames-v0", float_frames)


@pytest.mark.parametrize(
    "values",
    [
        {"learner.updates": 40},
        {"query_budget": 100},
        {"method": "ensemble-dagger"},
        {"student": {"memory": 2, "last_action": True}},
    ],
    ids=["surrogate", "budget", "ensemble", "memory"],
)
def test_unbounded_actions_are_learnt_alike_in_any_unit(tmp_path, values):
    def outcome(unit):
        def expert(observation):
            return np.full((1, 2), 2 * unit * first_sign(observation), np.float32)

        with trained(
            out := tmp_path / str(unit), expert, env="Forces-v0", env_kwargs={"unit": unit}, steps=1000, **values
        ) as training:
            assert training.evaluate("test", 5)["student"]["return"] >= 7
        student = load_student(out)
        return read_labels(out)["step"], np.array([numbers_in(student(each)) / unit for each in observations])

    observations = draws_from(Guess().observation_space)
    (small_steps, small), (large_steps, large) = outcome(2.0**-12), outcome(2.0**12)
    assert small_steps.tolist() == large_steps.tolist()
    np.testing.assert_allclose(small, large, atol=1e-3)
    if "student" not in values:
        assert_export_agrees(tmp_path / str(2.0**-12), observations)


@pytest.mark.parametrize("in_dict", [False, True])
def test_images_of_floats_get_convolutions_and_are_learnt_alike_in_any_range(tmp_path, in_dict):
    def logits(brightest):
        def expert(observation):
            return 1 if (observation["camera"] if in_dict else observation).mean() > brightest * 0.4 else -1

        kwargs = {"brightest": brightest, "in_dict": in_dict}
        with trained(
            out := tmp_path / str(brightest), expert, env="FloatFrames-v0", env_kwargs=kwargs, steps=400
        ) as training:
            assert training.evaluate("test", 3)["student"]["return"] == 10
        seen, policy = float_frames(**kwargs).reset(seed=0)[0], load_student(out).to_torch()
        assert any(isinstance(each, torch.nn.Conv2d) for each in policy.modules())
        assert_export_agrees(out, [seen])
        return policy.outputs({key: each[None] for key, each in seen.items()} if in_dict else seen[None]).detach()

    torch.testing.assert_close(logits(1), logits(256))
