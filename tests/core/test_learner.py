from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import learner_of, same_weights

from adapmen_ray import AdapMenError
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.few_labels import redundancy
from adapmen_ray.core.messages import SampleBatch
from adapmen_ray.core.threshold import histogram
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.gru import run_gru
from adapmen_ray.students.student import Student

CPU = torch.device("cpu")
ARCHITECTURE = Architecture(spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-2, 2, (1,)), (16,))


def batch(steps, seed=0):
    observations = np.random.default_rng(seed).normal(500, 100, (steps, 2)).astype(np.float32)
    labels = {"observation": observations, "action": np.tanh((observations[:, :1] - 500) / 100)}
    return SampleBatch(0, steps, steps, steps, histogram(np.ones(steps)), labels, [], {})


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
    learner = learner_of(ARCHITECTURE)
    assert [learner.learn([batch(size)]) for size in sizes][-1]["updates"] == 40


def test_nothing_is_learnt_before_the_start():
    learner = learner_of(ARCHITECTURE, learner={"start": 400})
    assert [learner.learn([batch(200)])["updates"] for _ in range(3)] == [0, 20, 40]


@pytest.mark.parametrize("error", ["mse", "kl"])
def test_epsilon_is_the_students_error_on_raw_observations(error):
    learner, data = (
        learner_of(ARCHITECTURE, learner={"updates": 400}, threshold={"error": error}),
        batch(200),
    )
    metrics = learner.learn([data])
    snapshot = learner.snapshot()
    actions = Student(StudentModel(ARCHITECTURE, snapshot.graph, snapshot.weights)).act(data.labels["observation"])
    half_ranges = (actions - data.labels["action"]) / 2
    expected = np.square(half_ranges).mean() if error == "mse" else np.abs(half_ranges).mean() / 2**0.5
    assert metrics["epsilon_b"] == pytest.approx(expected, rel=1e-3)
    assert np.abs(half_ranges).mean() < 0.05


def test_a_restored_learner_goes_on_bit_for_bit():
    first, second = (learner_of(ARCHITECTURE, steps=1000, learner={"buffer_size": 300}) for _ in range(2))
    for seed in range(2):
        first.learn([batch(200, seed)])
    second.restore(first.state())
    assert first.learn([batch(200, 2)]) == second.learn([batch(200, 2)])
    assert same_weights(first.snapshot().weights, second.snapshot().weights)


def test_an_update_that_is_not_finite_is_dropped_whole():
    learner = learner_of(ARCHITECTURE, learner={"lr": 1e38})
    before = learner.snapshot().weights
    with pytest.raises(AdapMenError, match=r"dropped\. Lower learner\.lr"):
        learner.learn([batch(200)])
    assert same_weights(learner.snapshot().weights, before)
    assert all(np.isfinite(values).all() for name, values in learner.state().items() if name != "threshold/p")


def test_the_slope_is_the_fleets_ratio_and_not_a_mean_of_ratios():
    learner = learner_of(ARCHITECTURE, threshold={"floor": 2})
    learner.learn([replace(batch(1), sums={"slope_loss": 1, "slope_distance": each}) for each in (1, 7)])
    assert learner.snapshot().extras["slope"] == 2 * 2 / 8


def test_a_learner_for_few_labels_goes_on_bit_for_bit_from_a_restore():
    values = {"steps": 1000, "learner": {"few_labels": True, "sparsity": 0.1}}
    first, second = learner_of(ARCHITECTURE, **values), learner_of(ARCHITECTURE, **values)
    first.learn([batch(200)])
    second.restore(first.state())
    assert first.learn([batch(200, 1)]) == second.learn([batch(200, 1)])
    assert same_weights(first.snapshot().weights, second.snapshot().weights)
    assert not same_weights(first.snapshot().weights, first.trainer.networks["trained"].weights())


@given(st.floats(-30, 30))
def test_an_unsaturated_output_feels_the_whole_error(value):
    head, output = ARCHITECTURE.head, torch.tensor([[value]], requires_grad=True)
    target = torch.tensor([[0.5]])
    head.loss(head.unsaturated(output, target), target, None).backward()
    assert output.grad.item() == pytest.approx(2 * (np.tanh(value) - 0.5), abs=0.01)


def test_a_few_labels_at_the_actions_bounds_do_not_drive_the_outputs_on_for_ever():
    learner = learner_of(
        replace(ARCHITECTURE, hidden=(64, 64, 64)), learner={"few_labels": True, "updates": 500, "lr": 5e-3}
    )
    data = batch(200)
    data.labels["action"][:] = 2
    learner.learn([data])
    assert 3 < np.abs(learner.trainer.student.infer({"observation": data.labels["observation"]})).max() < 100


@pytest.mark.parametrize("shape", [(2, 1), (7, 3)])
def test_the_quick_gru_gives_torchs_states_and_gradients(shape):
    torch.manual_seed(0)
    gru, weights = torch.nn.GRU(4, 5), torch.randn(*shape, 5)
    inputs, first = torch.randn(*shape, 4, requires_grad=True), torch.randn(shape[1], 5, requires_grad=True)
    ours, theirs = (
        (states, torch.autograd.grad((states * weights).sum(), (inputs, first, *gru.parameters())))
        for states in (run_gru(gru, inputs, first), gru(inputs, first[None])[0])
    )
    torch.testing.assert_close(ours, theirs)


def test_inputs_that_repeat_each_other_count_as_redundant():
    first, second = torch.randn(2, 2000, generator=torch.manual_seed(0))
    inputs = torch.stack([first, 2 * first, -first, second, torch.ones(2000)], 1)
    assert redundancy(inputs).tolist() == pytest.approx([3, 3, 3, 1, 10], abs=0.01)
