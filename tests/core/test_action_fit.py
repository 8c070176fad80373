"""The student learns actions on the scale on which they vary, and new labels choose among students."""

import controllers
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import assert_export_agrees, draws_from, load_expert, recipe_of, trained

from adapmen_ray import load_student
from adapmen_ray.core.action_fit import ActionFit, trusted_gains
from adapmen_ray.core.held_out import HeldOut, error_of
from adapmen_ray.experts.formats import native
from adapmen_ray.experts.on_device import layers_on
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import forward_pass, in_onnx_runtime
from adapmen_ray.students.torch_student import build_network
from adapmen_ray.students.tracing import graph_of

ARM = {"env": "controllers:Arm", "expert": "controllers:next_angles", "steps": 3000, "learner.updates": 100}
seeds = st.integers(0, 10**6)


@given(seeds, st.sampled_from([1e-6, 1, 1e6]))
def test_only_an_action_that_is_nearly_linear_gets_a_shortcut_in_any_unit(seed, unit):
    generator = np.random.default_rng(seed)
    inputs, gains = generator.normal(size=(200, 6)), generator.normal(size=6)
    actions = np.stack([inputs @ gains + 7, np.sin(3 * inputs[:, 0]), np.ones(200)], 1)
    found = trusted_gains((inputs + 100) * unit, actions) * unit
    np.testing.assert_allclose(found[:, 0], gains, atol=1e-3)
    assert not found[:, 1:].any()


@given(seeds)
def test_more_inputs_than_labels_give_no_shortcut_to_noise(seed):
    generator = np.random.default_rng(seed)
    assert not trusted_gains(generator.normal(size=(40, 100)), generator.normal(size=(40, 2))).any()


@given(seeds, st.sampled_from([5.0, np.inf]), st.sampled_from([None, 2]), st.booleans())
def test_layers_of_zero_give_the_fit_and_every_form_of_the_network_agrees(seed, bound, memory, clips):
    generator, seen = np.random.default_rng(seed), spaces.Box(-9, 9, (3,))
    actions = spaces.Dict(arm=spaces.Box(-bound, bound, (2,)), mode=spaces.Discrete(2))
    architecture = Architecture(seen, actions, (8,), memory=memory, centre_actions=True, smooth=not memory)
    head, network, inputs = architecture.head, build_network(architecture), generator.uniform(-4.9, 4.9, (100, 3))
    wanted = np.c_[inputs[:, 0], 3 + 1e-3 * np.sin(9 * inputs[:, 1]), inputs[:, 2] > 0]
    numbers = head.embed(torch.tensor(head.targets(wanted))).double().numpy()
    (fit := ActionFit(head, 3)).refit(inputs, numbers, 100)
    fit.apply_to([network], inputs, numbers, numbers.std(0), [network] * clips)
    rows = {"observation": np.float32(inputs)}
    if memory:
        rows["state"] = np.zeros((100, network.sizes.whole), np.float32)
    for run in (forward_pass, in_onnx_runtime):
        outputs = run(graph_of(network, architecture), network.weights())(dict(rows))
        np.testing.assert_allclose(head.decode(outputs)[:, :2], head.decode(network.infer(rows))[:, :2], atol=1e-4)
    torch.nn.init.zeros_(network.layers[-1].weight), torch.nn.init.zeros_(network.layers[-1].bias)
    np.testing.assert_allclose(head.decode(network.infer(rows))[:, :2], wanted[:, :2], atol=2e-3)
    assert network.action_unit[1] * (5 if bound == 5 else 1) == pytest.approx(2 * wanted[:, 1].std(), rel=0.01)


@pytest.mark.parametrize("constant", [0, 0.3, 1])
def test_an_action_that_never_changes_adds_nothing_to_the_error(constant):
    head, targets = head_for(spaces.Box(-1, 1, (2,))), torch.tensor([[-0.5, constant], [0.5, constant]])
    error = error_of(head, torch.tensor([[0, 0.1], [0, 0.1]]), targets, targets.std(0, correction=0))
    assert error == pytest.approx(0.5)


def test_dropout_follows_the_gap_between_new_and_seen_labels():
    shares = []
    for on_new_labels in (0.05, 0.1, 0.2, 2):
        (held_out := HeldOut()).add(10, on_new_labels, 1, on_seen_labels=0.1)
        shares.append(held_out.dropout)
    assert shares == pytest.approx([0, 0, 0.05, 0.15])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with trained(out := tmp_path_factory.mktemp("runs") / "arm", **ARM, query_budget=300) as training:
        training.finish()
    return out


@pytest.mark.slow
def test_absolute_joint_targets_are_learnt_to_a_hundredth_of_a_radian_beside_a_gripper(run):
    student, env = load_student(run), controllers.Arm()
    for seed in range(10):
        observation, _ = env.reset(seed=seed)
        for _ in range(controllers.ARM_STEPS):
            observation, *_ = env.step(action := student(observation))
        assert abs(observation[:2] - observation[2:]).max() < 0.02
        assert action[2] == pytest.approx(controllers.next_angles(observation)[2], abs=0.5)


@pytest.mark.slow
def test_a_student_with_a_shortcut_is_the_same_in_every_form(run):
    student = load_student(run)
    observations = draws_from(student.observation_space)
    assert student._model.weights["action_shortcut"].any()
    assert_export_agrees(run, observations)
    as_expert, batch = load_expert(run / "student.safetensors", controllers.Arm()), np.array(observations)
    np.testing.assert_allclose(as_expert.act(batch), student.act(batch), atol=1e-4)
    native.write(file := run.parent / "expert.safetensors", model := native.read(run / "student.safetensors"), {})
    np.testing.assert_allclose(load_expert(file, controllers.Arm()).act(batch), student.act(batch), atol=1e-4)
    on_device = layers_on(torch.device("cpu"), model.policy)(torch.tensor(batch))
    np.testing.assert_allclose(on_device, student.act(batch), atol=1e-4)
    in_torch = student.to_torch()(torch.tensor(np.array(observations))).detach()
    np.testing.assert_allclose(in_torch, student.act(np.array(observations)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("expert", "wanted"), [("smooth", "smooth one"), ("switching", "piecewise one")])
def test_new_labels_choose_the_student_that_suits_the_expert_and_the_report_says_so(tmp_path, expert, wanted, seed):
    values = {"env": "controllers:Anywhere", "expert": f"controllers:{expert}", "steps": 3000, "learner.updates": 100}
    with trained(tmp_path, **values, query_budget=600, seed=seed) as training:
        summary = training.finish()
    assert summary["expert_queries"] == 600 and wanted in (tmp_path / "report.html").read_text()


def test_a_budget_that_cannot_bind_changes_neither_the_network_nor_the_gate():
    both = spaces.Box(-1, 1, (40,)), spaces.Box(-1, 1, (2,))
    plain, budgeted = (recipe_of(*both, query_budget=each) for each in (None, 600))
    for name in ("architecture", "gate", "headline"):
        assert getattr(plain, name) == getattr(budgeted, name)
    assert plain.settings.learner == budgeted.settings.learner
