import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import same_weights, settings_of

from adapmen_ray import AdapMenError
from adapmen_ray.core import gaps
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.learner import Learner
from adapmen_ray.core.messages import Chunk
from adapmen_ray.core.student import Architecture, Student

CPU = torch.device("cpu")
ARCHITECTURE = Architecture(spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-2, 2, (1,)), (16,))


def chunk(steps, seed=0):
    observations = np.random.default_rng(seed).normal(500, 100, (steps, 2)).astype(np.float32)
    labels = {"observation": observations, "action": np.tanh((observations[:, :1] - 500) / 100)}
    return Chunk(0, steps, steps, steps, gaps.histogram(np.ones(steps)), labels, [], {})


@given(st.integers(1, 12), st.lists(st.integers(0, 20), min_size=1, max_size=8))
def test_the_buffer_keeps_the_newest_rows_through_a_restore(capacity, sizes):
    buffer, total = Buffer(capacity, CPU), 0
    for size in sizes:
        buffer.add({"x": np.arange(total, total + size)})
        total += size
    restored = Buffer(capacity, CPU)
    restored.restore(buffer.rows(), total)
    assert buffer.rows()["x"].tolist() == list(range(total))[-capacity:]
    assert torch.equal(*restored.take(None, "x"), *buffer.take(None, "x"))


@pytest.mark.parametrize("sizes", [[200, 200], [130, 3, 267], [57] * 6 + [58]])
def test_updates_follow_the_fleets_steps_however_rounds_are_cut(sizes):
    learner = Learner(settings_of(), ARCHITECTURE, CPU)
    assert [learner.learn([chunk(size)]) for size in sizes][-1]["updates"] == 40


def test_nothing_is_learnt_before_the_start():
    learner = Learner(settings_of(**{"learner.start": 400}), ARCHITECTURE, CPU)
    assert [learner.learn([chunk(200)])["updates"] for _ in range(3)] == [0, 20, 40]


@pytest.mark.parametrize("error", ["mse", "kl"])
def test_epsilon_is_the_students_error_on_raw_observations(error):
    learner, data = (
        Learner(settings_of(learner={"updates": 400}, threshold={"error": error}), ARCHITECTURE, CPU),
        chunk(200),
    )
    figures = learner.learn([data])
    actions = Student(ARCHITECTURE, learner.broadcast().weights).act(data.labels["observation"])
    half_ranges = (actions - data.labels["action"]) / 2
    expected = np.square(half_ranges).mean() if error == "mse" else np.abs(half_ranges).mean() / 2**0.5
    assert figures["epsilon_b"] == pytest.approx(expected, rel=1e-3)
    assert np.abs(half_ranges).mean() < 0.05


def test_a_restored_learner_goes_on_bit_for_bit():
    settings = settings_of(steps=1000, learner={"buffer_size": 300})
    first, second = Learner(settings, ARCHITECTURE, CPU), Learner(settings, ARCHITECTURE, CPU)
    for seed in range(2):
        first.learn([chunk(200, seed)])
    second.restore(first.state())
    assert first.learn([chunk(200, 2)]) == second.learn([chunk(200, 2)])
    assert same_weights(first.broadcast().weights, second.broadcast().weights)


def test_a_loss_that_is_not_finite_stops_the_round():
    learner = Learner(settings_of(learner={"lr": 1e38}), ARCHITECTURE, CPU)
    with pytest.raises(AdapMenError, match=r"Lower learner\.lr"):
        learner.learn([chunk(200)])
