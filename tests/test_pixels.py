"""The learner for images: centred frames, soft labels and shifts."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import learner_of, read_labels, same_weights, trained

from adapmen_ray.core import gaps
from adapmen_ray.core.messages import SampleBatch
from adapmen_ray.core.soft_labels import certain, probabilities, temperature_of
from adapmen_ray.experts.shipped.cartpole import CartPoleExpert
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import forward_pass


def dots(count, level, seed=0):
    """A dot on a fixed background, and the half of the frame that it is in."""
    frames, columns = np.zeros((count, 24, 24, 1), np.uint8), np.random.default_rng(seed).integers(2, 22, size=count)
    frames[:, :6] = frames[np.arange(count), 12, columns] = level
    return {"observation": frames, "action": (columns >= 12).astype(np.int64)}


def learner_on(labels, **learner):
    architecture = Architecture(
        spaces.Box(0, 255, (24, 24, 1), np.uint8), spaces.Discrete(2), (16,), centre_images=True
    )
    made = learner_of(architecture, learner={"updates": 60, "batch_size": 32, "soft_labels": True, **learner})
    made.learn([batch_of(labels)])
    return made


def batch_of(labels):
    return SampleBatch(0, 200, 200, 200, gaps.histogram(np.ones(200)), labels, [], {})


def outputs_of(learner, labels):
    snapshot = learner.snapshot()
    return forward_pass(snapshot.graph, snapshot.weights)(labels)


def test_the_span_of_an_image_makes_no_difference():
    faint, bright = (outputs_of(learner_on(dots(200, level)), dots(50, level, 1)) for level in (1, 128))
    np.testing.assert_allclose(faint, bright, atol=1e-4)
    assert (bright.argmax(1) == dots(50, 1, 1)["action"]).all()


def test_shifts_change_training_alone_and_resume_bit_for_bit():
    labels = dots(200, 255)
    first, second, unshifted = learner_on(labels, shift=2), learner_on(dots(200, 9), shift=2), learner_on(labels)
    assert not same_weights(first.snapshot().weights, unshifted.snapshot().weights)
    trained_form = first.trainer.student({"observation": torch.from_numpy(labels["observation"])})
    np.testing.assert_allclose(trained_form.detach(), outputs_of(first, labels), atol=1e-3)
    second.restore(first.state())
    assert first.learn([batch_of(labels)]) == second.learn([batch_of(labels)])
    assert same_weights(first.snapshot().weights, second.snapshot().weights)


@given(st.integers(0, 1000), st.floats(1e-4, 1e4))
def test_soft_labels_do_not_depend_on_the_unit_of_q_and_favour_the_experts_action(seed, unit):
    values, choices = torch.randn(20, 4, generator=torch.manual_seed(seed)), torch.randint(4, (20,))
    shortfalls = values.gather(1, choices[:, None]) - values
    first, second = (probabilities(temperature_of(each), each, choices) for each in (shortfalls, unit * shortfalls))
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)
    torch.testing.assert_close(first.sum(1), torch.ones(20))
    assert torch.equal(first.argmax(1), choices)


def test_an_expert_with_nothing_more_to_say_gives_hard_labels():
    shortfalls = torch.from_numpy(certain(np.array([2, 0]), 3))
    assert probabilities(temperature_of(shortfalls), shortfalls, torch.tensor([2, 0])).tolist() == [
        [0, 0, 1],
        [1, 0, 0],
    ]


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"method": "dagger", "label_budget": 100},
        {"method": "thrifty-dagger"},
        {"method": "ensemble-dagger"},
        {"query_budget": 100},
        {"query_budget": 100, "ask": "later"},
    ],
    ids=str,
)
def test_every_label_has_its_own_shortfalls_at_no_extra_query(tmp_path, counters, values):
    values |= {"learner.soft_labels": True, "learner.updates": 2, "envs_per_actor": 3}
    with trained(tmp_path, expert="counters:CountingWithQ", **values) as training:
        assert counters.queries() == training.metrics["expert_queries"]
    labels, expert = read_labels(tmp_path), CartPoleExpert()
    values = np.stack([expert.q(labels["observation"], np.full(len(labels["step"]), each)) for each in (0, 1)], 1)
    wanted = np.take_along_axis(values, labels["action"][:, None], 1) - values
    np.testing.assert_allclose(labels["shortfalls"], wanted, rtol=1e-3, atol=1e-3)


class Unsure:
    def act(self, observations):
        return np.zeros(len(observations), int)

    def distribution(self, observations):
        return np.tile([0.8, 0.2], (len(observations), 1))


def test_without_a_q_the_shortfalls_are_in_log_probability(tmp_path):
    with trained(tmp_path, Unsure(), steps=200, **{"learner.soft_labels": True}):
        np.testing.assert_allclose(read_labels(tmp_path)["shortfalls"], [[0, np.log(4)]] * 200, rtol=1e-5)


def test_soft_labels_are_refused_for_continuous_actions(adapmen):
    code, _, errors = adapmen("train", "env=Pendulum-v1", "expert=toys:three_numbers", "learner.soft_labels=true")
    assert (code, "needs Discrete actions" in errors) == (1, True)
