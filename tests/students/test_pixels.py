"""The learner for images: centred and whitened frames, batch normalisation, soft labels and shifts."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import learner_of, read_labels, recipe_of, same_weights, trained

from adapmen_ray.core.messages import SampleBatch
from adapmen_ray.core.soft_labels import probabilities, temperature_of
from adapmen_ray.core.step_expert import certain
from adapmen_ray.core.threshold import histogram
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.shipped.cartpole import CartPoleExpert
from adapmen_ray.runs.export import export_onnx
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.inference import forward_pass, open_session
from adapmen_ray.students.normalizer import ChannelWhitener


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
    return SampleBatch(0, 200, 200, 200, histogram(np.ones(200)), labels, [], {})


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


def moving_dots(count, seed=0):
    """Two stacked frames of a faint dot under a light that changes, and whether the dot moves right."""
    generator, rows = np.random.default_rng(seed), np.arange(count)
    frames = generator.integers(200, size=(count, 1, 1, 1)) + np.zeros((2, 24, 24), int)
    columns, moves_right = generator.integers(4, 18, size=count), generator.integers(2, size=count)
    frames[rows, 0, 10:13, columns] += 50
    frames[rows, 1, 10:13, columns + 4 * moves_right - 2] += 50
    return frames.astype(np.uint8), moves_right


def settings_of(**values):
    return Settings(env="CartPole-v1", expert="cartpole", **values)


def default_learner_on(frames, actions, brightest, **student):
    space = spaces.Box(0, brightest, frames.shape[1:], frames.dtype)
    architecture = recipe_of(space, spaces.Discrete(2), student={"hidden": [16], **student}).architecture
    made = learner_of(architecture, learner={"updates": 100, "batch_size": 32})
    made.learn([batch_of(architecture.label_layout.encode(frames) | {"action": actions})])
    return made


def outputs_on(learner, frames):
    return outputs_of(learner, learner.trainer.architecture.input_layout.encode(frames))


FORMS = {
    "bytes": (lambda frames: frames, 255),
    "channels last": (lambda frames: frames.transpose(0, 2, 3, 1).copy(), 255),
    "floats to 1": (lambda frames: frames / np.float32(255), 1),
    "floats to 255": (lambda frames: frames.astype(np.float32), 255),
}


@pytest.mark.parametrize(("form", "brightest"), FORMS.values(), ids=FORMS)
def test_the_default_learner_finds_faint_motion_in_any_form_of_image_and_exports_it(tmp_path, form, brightest):
    (frames, actions), (unseen, wanted) = moving_dots(200), moving_dots(100, seed=1)
    learner = default_learner_on(form(frames), actions, brightest)
    architecture, snapshot, outputs = (
        learner.trainer.architecture,
        learner.snapshot(),
        outputs_on(learner, form(unseen)),
    )
    assert architecture.whiten_channels and architecture.batch_norm
    assert (outputs.argmax(1) == wanted).mean() > 0.95
    in_torch = learner.trainer.student.infer(architecture.input_layout.encode(form(unseen)))
    np.testing.assert_allclose(outputs, in_torch, atol=1e-2)
    export_onnx(StudentModel(architecture, snapshot.graph, snapshot.weights), tmp_path / "student.onnx")
    (exported,) = open_session((tmp_path / "student.onnx").read_bytes()).run(None, {"observation": form(unseen)})
    assert np.array_equal(exported, outputs.argmax(1))


def test_a_whitened_learner_resumes_bit_for_bit():
    first, second = (default_learner_on(*moving_dots(200, seed), 255) for seed in (0, 1))
    second.restore(first.state())
    labels = dict(zip(("observation", "action"), moving_dots(200, seed=2), strict=True))
    assert first.learn([batch_of(labels)]) == second.learn([batch_of(labels)])
    assert same_weights(first.snapshot().weights, second.snapshot().weights)


@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_whitened_channels_are_unrelated_and_equally_strong_in_any_unit(seed, unit):
    generator = np.random.default_rng(seed)
    frames = generator.normal(size=(1, 3, 20, 20)) + 3 * generator.normal(size=(1, 1, 20, 20))
    (whitener := ChannelWhitener((3, 20, 20), channels_last=False)).add(unit * frames, np.zeros((3, 20, 20)))
    channels = whitener.matrix() @ frames.reshape(3, -1)
    np.testing.assert_allclose(channels @ channels.T / 400, np.square(frames).mean() * np.eye(3), atol=1e-6)


def test_grey_pictures_in_three_channels_and_blank_ones_get_a_finite_whitening():
    whitener = ChannelWhitener((20, 20, 3), channels_last=True)
    assert np.array_equal(whitener.matrix(), np.eye(3))
    whitener.add(np.random.default_rng(0).random((1, 20, 20, 1)).repeat(3, 3), np.zeros((20, 20, 3)))
    assert np.abs(whitener.matrix()).max() < 20


@pytest.mark.parametrize(
    ("student", "batch_size", "remedy"), [({"memory": 2}, 32, "Drop that setting"), ({}, 1, "Raise learner.batch_size")]
)
def test_batch_norm_is_left_out_where_it_cannot_work_and_refused_if_asked_for(student, batch_size, remedy):
    seen, learner = (spaces.Box(0, 255, (2, 24, 24), np.uint8), spaces.Discrete(2)), {"batch_size": batch_size}
    assert not recipe_of(*seen, student=student, learner=learner).architecture.batch_norm
    with pytest.raises(AdapMenError, match=remedy):
        recipe_of(*seen, student=student | {"batch_norm": True}, learner=learner)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [*({"method": name} for name in ("ensemble-dagger", "thrifty-dagger", "valuedice")), {"student.memory": 2}],
)
def test_other_trainers_take_the_default_network_for_colour_pictures(values):
    values |= {"env": "Guess-v0", "env_kwargs": {"observations": "image"}, "steps": 400, "student.hidden": [16]}
    values |= {"learner.updates": 40, "learner.batch_size": 32, "baseline.actor_lr": 1e-3}
    with trained(expert="toys:brightness_sign", **values) as training:
        assert training.settings.student.whiten_channels
        assert training.evaluate("validation", 5)["student"]["return"] >= 9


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


@pytest.mark.parametrize("student", [{}, {"memory": 2}])
def test_the_learners_features_are_the_actors_and_the_export_casts_bytes_first(student):
    from adapmen_ray.runs.export import onnx_model_of
    from adapmen_ray.students.inference import forward_with_features

    task = {"env": "tensor_tasks:Points", "expert": "tensor_tasks:Homing", "env_kwargs.camera": "bytes"}
    with trained(**task, envs_per_actor=4, steps=40, student=student, learner={"updates": 5}) as training:
        trainer, model = training._learner.actor.resident._learner.trainer, training.student()
    inputs = {name: values.numpy() for name, values in trainer.take_inputs(trainer.labels, None).items()}
    wanted = forward_with_features(model.graph, model.weights)(inputs)[1]
    np.testing.assert_allclose(trainer.features(None), wanted, atol=1e-4)
    graph = onnx_model_of(model, False, True).graph
    assert [node.op_type for node in graph.node if "camera" in node.input] == ["Cast"]
