"""A Text key reaches the expert as words, and the student as a category."""

import hashlib

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from log_files import by_key
from policy_servers import OpenpiServer, served
from toys import Spaces, load_expert, numbers_in, read_labels, trained
from variations import GOALS, Cart, driver, episodes_of

from adapmen_ray import Plan, load_student
from adapmen_ray.experts.plans import read_plan
from adapmen_ray.experts.policy_server import PolicyServer
from adapmen_ray.spaces.description import check_fit, describe, rebuild
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

QUICK = {"env": "variations:Cart-v0", "expert": "variations:driver", "steps": 60, "round_steps": 30}
PROBES = [episode[0][0] for episode in episodes_of(Cart(), 6)]
PUSH = spaces.Box(-1, 1, (2,))


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def test_a_student_tells_the_texts_apart_also_behind_a_socket(tmp_path):
    with trained(tmp_path, **QUICK, method="bc", **{"student.keys": ["order"], "learner.updates": 40}):
        pass
    student = load_student(tmp_path)
    assert [student(text)["light"] for text in GOALS] == [0, 1]
    assert student.to_torch()({"order": list(GOALS)})["light"].tolist() == [0, 1]
    with served(tmp_path) as address:
        remote = PolicyServer(address).bind(Cart().observation_space, Cart().action_space)
        np.testing.assert_array_equal(*([numbers_in(act(each)) for each in PROBES] for act in (remote, student)))


class Chatty(Cart):
    def _observe(self):
        return super()._observe() | {"order": f"now at {self._position}"}


@pytest.mark.parametrize(("keys", "codes"), [(["goal", "order"], ["many-texts"]), (["goal"], [])])
def test_free_text_is_reported_only_if_the_student_sees_it(keys, codes):
    def expert(observation):
        return {"light": 0, "push": [0, 0], "turn": [1]}

    values = {"env": "Chatty-v0", "method": "bc", "steps": 120, "student.keys": keys, "learner.updates": 1}
    with trained(None, expert, **values) as training:
        assert [finding.code for finding in training.findings.found] == codes


def test_a_policy_server_gets_the_words():
    with OpenpiServer(lambda message: {"actions": np.full((1, 2), GOALS[message["order"]])}) as server:
        seen = Cart().observation_space
        expert = load_expert(PolicyServer(server.address), Spaces(seen, PUSH))
        assert expert.act(Observations(seen).stack(PROBES))[:, 0].tolist() == [each["goal"][0] for each in PROBES]


def vector_of_carts(num_envs=2):
    return gymnasium.vector.SyncVectorEnv([Cart] * num_envs, autoreset_mode="SameStep")


@pytest.mark.parametrize(
    "values",
    [
        {"query_budget": 20, "envs_per_actor": 2, "student.keys": ["goal", "position"]},
        {"query_budget": 20, "ask": "later"},
        {"env": "Carts-v0"},
    ],
    ids=["ignored", "later", "vector"],
)
def test_the_expert_gets_each_copys_own_words(tmp_path, values):
    with trained(tmp_path, **QUICK | values, **{"learner.updates": 2}) as training:
        training.test()
    labels = read_labels(tmp_path)
    assert len(labels["step"]) >= 5
    np.testing.assert_array_equal(labels["action"][:, 0], labels["observation"][:, 3] > 0)


def test_a_network_of_the_numbers_alone_is_given_those():
    seen, network = Cart(keys=["order", "position"]).observation_space, torch.nn.Linear(2, 2)
    batch = Observations(seen).stack(PROBES)
    wanted = network(torch.tensor(batch["position"])).clamp(-1, 1).detach()
    np.testing.assert_allclose(load_expert(network, Spaces(seen, PUSH)).act(batch), wanted, atol=1e-6)


def test_a_plan_has_no_gains_for_a_text():
    seen = Cart(keys=["order", "position"]).observation_space
    plan = Plan([driver(each)["push"] for each in PROBES], by_key(PROBES), gains=[[1, 2], [3, 4]])
    checked = read_plan(plan, seen, head := head_for(PUSH), head.read_actions)
    assert checked.observations["order"].tolist() == [each["order"] for each in PROBES]
    assert checked.gains[0].tolist() == [[0] * 16 + [1, 2], [0] * 16 + [3, 4]]


def test_any_space_of_strings_has_the_documented_code():
    mission = spaces.Space(dtype=str)  # As MiniGrid's is.
    check_fit("student", Spaces(rebuild(describe(mission)), PUSH), mission, PUSH)
    wanted = np.frombuffer(hashlib.sha256("öffne".encode()).digest()[:16], np.uint8) / 255
    np.testing.assert_allclose(Observations(mission).encode([" o\u0308ffne\xa0"]), [wanted], atol=1e-7)


gymnasium.register("Chatty-v0", Chatty)
gymnasium.register("Carts-v0", vector_of_carts)
