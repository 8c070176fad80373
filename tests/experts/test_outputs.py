"""The action is found among a network's outputs, whether it is a torch module or its ONNX export."""

from collections import namedtuple

import numpy as np
import onnx
import pytest
import torch
from gymnasium import spaces
from onnx import helper, numpy_helper
from parity import warning_of
from sb3_models import CHOICES, TORQUES, VECTOR, make_model
from stable_baselines3 import DQN, PPO
from torch import distributions as laws
from toys import Spaces, load_expert, samples_of

from adapmen_ray import AdapMenError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
SEEN = samples_of(VECTOR)
MEAN, BEST = SEEN[:, :2] / 3, SEEN[:, :3].argmax(1)
UNIT, ONE = spaces.Box(-1, 1, (2,)), spaces.Box(-1, 1, (1,))
Result = namedtuple("Result", ["value", "action"])


class Network(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, seen):
        return self.function(seen[:, :2] / 3, seen[:, :3], seen[:, 4:])


def noisy(mean):
    return mean + 0.3 * torch.randn_like(mean)


def mixture(mean, scores, value):
    centres = laws.Independent(laws.Normal(torch.stack((-mean, mean), 1), 1), 1)
    return laws.MixtureSameFamily(laws.Categorical(torch.tensor([0.4, 0.6]).expand(len(mean), 2)), centres)


# Each function takes a mean, scores and a value.
SHAPES = {
    "normal": (lambda m, s, v: (v, laws.Independent(laws.Normal(m, 1), 1)), UNIT, MEAN),
    "squashed": (
        lambda m, s, v: laws.TransformedDistribution(laws.Normal(m, 1), laws.TanhTransform()),
        UNIT,
        np.tanh(MEAN),
    ),
    "mixture": (mixture, UNIT, MEAN),
    "categorical": (lambda m, s, v: (laws.Categorical(logits=s), v), CHOICES, BEST),
    "value-first": (lambda m, s, v: (v, s), CHOICES, BEST),
    "named": (lambda m, s, v: Result(v, m[:, :1]), ONE, MEAN[:, :1]),
    "dict": (lambda m, s, v: {"features": -m, "log_std": m * 0, "actions": m}, UNIT, MEAN),
    "sample-and-scores": (lambda m, s, v: (laws.Categorical(logits=s).sample(), s), CHOICES, BEST),
    "sample-and-mean": (lambda m, s, v: {"actions": noisy(m), "mean_actions": m}, UNIT, MEAN),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_modules_action_is_found(shape):
    function, space, wanted = SHAPES[shape]
    with warning_of():
        np.testing.assert_allclose(load_expert(Network(function), Spaces(VECTOR, space)).act(SEEN), wanted, atol=1e-6)


def exported(function, path, names=None):
    torch.onnx.export(Network(function), (torch.zeros(1, 5),), path, output_names=names, dynamo=False)
    return path


@pytest.mark.parametrize("is_exported", [False, True])
@pytest.mark.parametrize(
    "function", [lambda m, s, v: torch.cat((m, m * 0 - 1), 1), lambda m, s, v: (m, m * 0 - 1)], ids=["joined", "pair"]
)
def test_a_distributions_parameters_give_the_mean_and_ask_about_a_tanh(tmp_path, function, is_exported):
    expert = exported(function, tmp_path / "m.onnx") if is_exported else Network(function)
    with warning_of("guessed-output"):
        np.testing.assert_allclose(load_expert(expert, Spaces(VECTOR, UNIT)).act(SEEN), MEAN, atol=1e-6)
    with warning_of():
        actions = load_expert(expert, Spaces(VECTOR, TORQUES), expert_output="scaled-tanh").act(SEEN)
    np.testing.assert_allclose(actions, np.tanh(MEAN) * [2, 2.5] + [0, 2.5], atol=1e-5)


def test_an_unnamed_output_replaces_a_sample_only_if_the_samples_lie_around_it():
    with warning_of("guessed-output"):
        expert = load_expert(Network(lambda m, s, v: (noisy(m[:, :1]), v + 9, m[:, :1])), Spaces(VECTOR, ONE))
        np.testing.assert_allclose(expert.act(SEEN), MEAN[:, :1])
    with warning_of("sampled-expert"):
        expert = load_expert(Network(lambda m, s, v: (noisy(m[:, :1]), v + 9)), Spaces(VECTOR, spaces.Box(-9, 9, (1,))))
        assert np.abs(expert.act(SEEN) - MEAN[:, :1]).mean() < 0.4


def test_a_module_that_can_be_deterministic_is_told_to():
    class Actor(torch.nn.Module):
        def forward(self, seen, deterministic=False):
            return seen[:, :2] / 3 if deterministic else noisy(seen[:, :2])

    np.testing.assert_allclose(load_expert(Actor(), Spaces(VECTOR, UNIT)).act(SEEN), MEAN)


@pytest.mark.parametrize(
    ("function", "names", "space", "wanted"),
    [
        (lambda m, s, v: (noisy(m).tanh(), m), ["action", "mean"], UNIT, np.tanh(MEAN)),
        (lambda m, s, v: (v, torch.multinomial(s.softmax(1), 1)), None, CHOICES, BEST),
        (
            lambda m, s, v: (torch.tensor([3.0]), m + torch.rand_like(m), m),
            ["version_number", "continuous_actions", "deterministic_continuous_actions"],
            UNIT,
            MEAN,
        ),
    ],
    ids=["normal", "multinomial", "named"],
)
def test_a_graph_that_samples_gives_its_deterministic_action(tmp_path, function, names, space, wanted):
    with warning_of():
        expert = load_expert(exported(function, tmp_path / "m.onnx", names), Spaces(VECTOR, space))
    np.testing.assert_allclose(expert.act(SEEN), wanted, atol=1e-6)


def test_noise_that_feeds_a_layer_stays_and_is_warned_of(tmp_path):
    with warning_of("sampled-expert"):
        file = exported(lambda m, s, v: noisy(m) @ torch.eye(2), tmp_path / "m.onnx")
        assert np.abs(load_expert(file, Spaces(VECTOR, spaces.Box(-9, 9, (2,)))).act(SEEN) - MEAN).mean() > 0.1


@pytest.mark.parametrize("is_exported", [False, True])
def test_the_parts_of_an_action_are_matched_by_name(tmp_path, is_exported):
    space = spaces.Dict([("wheel", UNIT), ("arm", UNIT), ("gear", CHOICES)])
    expert = Network(lambda m, s, v: {"gear": s, "arm": -m, "wheel": m})
    if is_exported:
        expert = exported(
            lambda m, s, v: (s, -m, m), tmp_path / "m.onnx", ["action/gear", "action/arm", "action/wheel"]
        )
    with warning_of():
        actions = load_expert(expert, Spaces(VECTOR, space)).act(SEEN)
    np.testing.assert_allclose(actions, np.column_stack((MEAN, -MEAN, BEST)), atol=1e-6)
    with warning_of("guessed-keys"):
        joined = Network(lambda m, s, v: torch.cat((m, -m, s.argmax(1, keepdim=True)), 1))
        np.testing.assert_allclose(load_expert(joined, Spaces(VECTOR, space)).act(SEEN), actions, atol=1e-6)


def test_a_memory_with_its_batch_first_works_beside_a_mask(tmp_path):
    def declared(name, *shape):
        return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape])

    nodes = [
        helper.make_node("Unsqueeze", ["obs_0", "axis"], ["step"]),
        helper.make_node("Add", ["step", "recurrent_in"], ["recurrent_out"]),
        helper.make_node("Flatten", ["recurrent_out"], ["sums"]),
        helper.make_node("Mul", ["sums", "action_masks"], ["logits"]),
    ]
    inputs = [declared("obs_0", 3), declared("action_masks", 3), declared("recurrent_in", 1, 3)]
    outputs = [declared("logits", 3), declared("recurrent_out", 1, 3)]
    graph = helper.make_graph(nodes, "policy", inputs, outputs, [numpy_helper.from_array(np.array([1]), "axis")])
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), tmp_path / "m.onnx")
    env = Spaces(spaces.Box(0, 9, (3,)), CHOICES)
    env.action_masks = lambda: np.array([False, True, True])
    expert = load_expert(tmp_path / "m.onnx", env)
    for copy in range(2):
        expert.start_episode(copy, env)
    assert expert.act(np.float32([[9, 5, 0], [9, 0, 1]])).tolist() == [1, 2]
    assert expert.act(np.float32([[9, 0, 2], [9, 2, 0]])).tolist() == [1, 1]


def test_expert_output_is_refused_where_it_means_nothing():
    with pytest.raises(AdapMenError, match="continuous actions"):
        load_expert(Network(lambda m, s, v: s), Spaces(VECTOR, CHOICES), expert_output="tanh")
    with pytest.raises(AdapMenError, match="takes expert_output"):
        load_expert(lambda seen: seen[:2], Spaces(VECTOR, UNIT), expert_output="tanh")


@pytest.mark.parametrize(
    ("algorithm", "space"),
    [
        (PPO, spaces.Discrete(4, start=-1)),
        (DQN, spaces.Discrete(4, start=-1)),
        (PPO, spaces.MultiDiscrete([4, 2], start=[-1, 0])),
    ],
)
def test_choices_that_do_not_start_at_zero_go_out_as_the_library_sends_them(tmp_path, algorithm, space):
    model = make_model(algorithm, env := Spaces(VECTOR, space))
    model.save(tmp_path / "model.zip")
    theirs = model.predict(SEEN, deterministic=True)[0]
    is_valid = np.array([space.contains(each) for each in theirs])
    for expert in (load_expert(model, env), load_expert(tmp_path / "model.zip", env)):
        assert expert.act(SEEN[is_valid]).tolist() == theirs[is_valid].tolist() != []
        assert not expert.has_q


def test_a_graphs_one_input_takes_the_key_that_it_is_named_after(tmp_path):
    env, path = Spaces(spaces.Dict(policy=VECTOR, truth=VECTOR), UNIT), tmp_path / "m.onnx"
    torch.onnx.export(Network(lambda m, s, v: m), (torch.zeros(1, 5),), path, input_names=["truth"], dynamo=False)
    with warning_of():
        np.testing.assert_allclose(load_expert(path, env).act({"policy": -SEEN, "truth": SEEN}), MEAN, atol=1e-6)
