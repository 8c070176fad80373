"""The user's own method and network, and what the student sees."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from toys import assert_export_agrees, draws_from, read_labels, same_weights, settings_of, trained

from adapmen_ray import load_student
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training

QUICK = ["steps=400", "learner.updates=5", "eval.points=0", "eval.episodes=1", "eval.clip=false"]
OWN_METHOD = f"{Path(__file__).parents[2]}/examples/own_method.py:Patience"
CAMERA = {"env": "Guess-v0", "env_kwargs": {"observations": "camera"}, "expert": "toys:angle_sign"}


def test_a_methods_options_and_sums_take_effect(tmp_path):
    with trained(tmp_path, method="plugins:Regular", method_options={"every": 5}):
        pass
    assert set(read_labels(tmp_path)["step"] % 5) == {0}
    assert pq.read_table(tmp_path / "metrics.parquet")["seen"].to_pylist() == [200, 400, 600]


def assert_each_call_is_a_query_and_a_right_label(counters, folder, training):
    labels = read_labels(folder)
    assert counters.queries() == training.metrics["expert_queries"] == len(labels["step"]) > 0
    assert (labels["action"] == counters.CartPoleExpert().act(labels["observation"].astype(np.float32))).all()
    return labels


@pytest.mark.parametrize("method", ["Sparing", "Slicing"])
def test_a_gate_that_asks_seldom_stores_only_its_answers(tmp_path, counters, method):
    with trained(tmp_path, expert="counters:Counting", method=f"plugins:{method}") as training:
        labels = assert_each_call_is_a_query_and_a_right_label(counters, tmp_path, training)
    assert set(labels["step"] % 10) == {0}


@pytest.mark.slow
@pytest.mark.parametrize(("ask", "copies"), [("now", 1), ("now", 4), ("later", 4)])
@pytest.mark.parametrize(
    "method", [pytest.param(OWN_METHOD, id="example"), "plugins:Holding", "plugins:Sparing", "plugins:Slicing"]
)
def test_any_gate_keeps_to_a_budget_of_queries_with_no_extra_code(tmp_path, counters, method, ask, copies):
    values = {"method": method, "ask": ask, "envs_per_actor": copies, "learner.updates": 3}
    with trained(tmp_path, expert="counters:CountingWithQ", query_budget=80, **values) as training:
        assert 78 <= len(assert_each_call_is_a_query_and_a_right_label(counters, tmp_path, training)["step"]) <= 80


@pytest.mark.parametrize("values", [{}, {"query_budget": 40}, {"query_budget": 40, "ask": "later"}], ids=str)
def test_a_method_can_replace_the_rule_for_asking(tmp_path, counters, values):
    own = {"method": "plugins:Periodic", "method_options": {"every": 5}}
    with trained(tmp_path, expert="counters:Counting", **own, **values) as training:
        labels = assert_each_call_is_a_query_and_a_right_label(counters, tmp_path, training)
    assert set(labels["step"] % 5) == {1} and len(labels["step"]) <= values.get("query_budget", 600)
    assert training.metrics["takeovers"] == 0  # Its gate wants to take over only on steps that get no answer.


def test_under_few_labels_a_users_loss_gets_the_networks_own_outputs_and_gradient():
    values = {"env": "Pendulum-v1", "expert": "toys:Damper", "learner.few_labels": True, "steps": 200}
    with trained(method="plugins:Squared", **values) as training:
        trainer = training._learner.actor.resident._learner.trainer
    network, seen = trainer.networks["trained"], []
    network.layers[-1].bias.data += 3  # Near the bound, where tanh is flat.
    network.register_forward_hook(lambda _, inputs, outputs: outputs.retain_grad() or seen.append(outputs))
    loss = trainer.loss
    trainer.loss = lambda outputs, targets: seen.append(targets) or loss(outputs, targets)
    trainer.imitate("trained", 1, 1, np.random.default_rng(0))
    outputs, targets = seen
    torch.testing.assert_close(outputs.grad, 2 * (outputs.detach() - 4 * targets) / len(outputs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("method=absent.py:Mine", "there is no file absent.py"),
        ("method=plugins:Regula", "Did you mean 'Regular'?"),
        ("method=plugins:noisy", "method=plugins:noisy is not a subclass of adapmen_ray.Method"),
        ("method=plugins:NoGate", "method=plugins:NoGate has no gate"),
        ("method=plugins:Silent", "The gate of method=plugins:Silent failed"),
        ("method=plugins:OneAnswer", "The gate of method=plugins:OneAnswer gave takeovers="),
        ("method=plugins:WrongAsking", "The ask_rule of method=plugins:WrongAsking gave choose(step)="),
        ("method=plugins:NoAskRule", "is not a subclass of adapmen_ray.AskRule"),
        ("method=plugins:Periodic expert=counters:Remembers", "cannot keep to an ask_rule"),
        ("method=plugins:NoNumber", "The rule of method=plugins:NoNumber gave None"),
        ("method=plugins:BrokenLoss", "The trainer of method=plugins:BrokenLoss failed"),
        ("method=plugins:Regular method_options.evry=1", "Did you mean 'every'?"),
        ("method=plugins:Regular method_options.every=often", "method_options.every: Input should be a valid integer"),
        ("method_options.every=1", "adapmen takes no method_options"),
        ("student.module=plugins.py", "does not say which function"),
        ("student.module=plugins:too_wide", "student.module=plugins:too_wide gave shape (3, 3)"),
        ("student.module=plugins:wrong_input", "The forward pass of student.module=plugins:wrong_input failed"),
        ("student.module=plugins:no_module", "Return a torch.nn.Module"),
        ("student.module=plugins:Branching", "student.module=plugins:Branching"),
        ("student.keys=[a]", "needs a Dict or Tuple observation"),
        (
            "env=toys:Guess-v0 env_kwargs.observations=camera expert=toys:angle_sign student.keys=[angel]",
            "Did you mean 'angle'?",
        ),
    ],
)
def test_a_mistake_in_a_plug_in_is_named(adapmen, word, message):
    code, _, errors = adapmen("train", "cartpole", *QUICK, *word.split())
    assert (code, message in errors, "Traceback" in errors) == (1, True, False), errors


@pytest.mark.slow
@pytest.mark.parametrize("actors", [0, 1])
def test_one_switch_shows_the_full_traceback(adapmen, cluster, actors):
    errors = adapmen("train", "cartpole", *QUICK, "method=plugins:BrokenLoss", f"actors={actors}", "--traceback")[2]
    assert all(part in errors for part in ("Traceback", "in imitate", "outputs.no_such_thing()"))
    assert "Traceback" in adapmen("--traceback", "train", "cartpole", "steps=0")[2]


@pytest.mark.slow
def test_a_method_and_a_network_reach_actors_that_do_not_have_their_file(cluster, tmp_path):
    file = Path(shutil.copy(Path(__file__).parents[1] / "support/plugins.py", tmp_path / "my plugins.py"))
    job = make_job(settings_of(actors=2, method=f"{file}:Regular", **{"student.module": f"{file}:noisy"}))
    assert list(job.code.files) == [file]
    file.unlink()
    with contextlib.closing(Training(job)) as training:
        assert training.run_round()["seen"] == 200
        assert "module.1.running_mean" in training.student().weights


@pytest.mark.slow
def test_a_method_of_ones_own_is_compared_with_ours(adapmen, cluster, tmp_path):
    shutil.copy(Path(__file__).parents[1] / "support/plugins.py", tmp_path / "mine.py")
    methods = "methods=bc,mine.py:Regular method_options.every=4"
    code, _, errors = adapmen("compare", "cartpole", *QUICK, methods, "seeds=1")
    assert code == 0, errors
    (summary,) = tmp_path.glob("runs/compare/mine*/seed-0/summary.json")
    assert 100 <= json.loads(summary.read_text())["labels"] < 120
    assert "| mine.py:Regular method_options.every=4 | 1 |" in (tmp_path / "runs/compare/table.md").read_text()


@pytest.mark.slow
def test_a_network_with_dropout_and_batch_statistics_resumes_to_the_same_bits(adapmen, tmp_path):
    words = ["env=goals:Reach-v0", "expert=goals:smoothly", *QUICK, "student.module=plugins:noisy", "learner.decay=0"]
    words += ["round_steps=120", "store=queries"]  # A resume starts a new episode, and so does each of these rounds.
    assert adapmen("train", *words, "steps=720", "--out", "whole")[0] == 0
    assert adapmen("train", *words, "steps=360", "--out", "parts")[0] == 0
    assert adapmen("resume", "parts", "steps=720")[0] == 0
    assert same_weights(*(load_student(name)._model.weights for name in ("whole", "parts")))


def test_a_network_gets_a_dict_of_tensors(tmp_path):
    with trained(tmp_path, **CAMERA, student={"module": "plugins:ByKey"}, learner={"lr": 0.03}) as training:
        assert training.evaluate("test", 10)["student"]["return"] > 9
    assert_export_agrees(tmp_path, draws_from(training.architecture.observation_space))


def test_the_student_needs_only_its_keys_and_labels_keep_the_experts_as_bytes(tmp_path):
    with trained(tmp_path, **CAMERA, student={"keys": ["angle"]}, learner={"updates": 100}):
        pass
    student, labels = load_student(tmp_path), pq.read_table(tmp_path / "labels")
    assert [student({"angle": np.array([side, 0])}) for side in (-0.8, 0.8)] == [-1, 1]
    assert str(labels["observation/camera"].type) == "fixed_size_binary[400]"
    assert_export_agrees(tmp_path, draws_from(student.observation_space))


def test_an_image_in_a_dict_gets_convolutions_and_stays_bytes_in_the_buffer():
    with trained(**CAMERA, steps=200) as training:
        assert "buffer/labels/inputs/camera/lz4" in training.state()
        assert any("convolutions" in name for name in training.student().weights)
