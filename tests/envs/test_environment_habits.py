"""Environments and experts as people write them."""

import gymnasium
import numpy as np
import pytest
import torch
from doors import Doors, ReadsTheDoors
from gymnasium import spaces
from toys import read_labels, trained

from adapmen_ray import AdapMenError
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.user_code import import_attribute

CHANGES = {}  # What a test has the environment do to the results of its steps.


class Homing(gymnasium.Env):
    action_space = spaces.Box(-1, 1, (2,))

    def __init__(self, unit=1.0, dtype="float32"):
        self.observation_space, self._unit = spaces.Box(-1e9, 1e9, (2,), np.dtype(dtype).type), unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._place = self.np_random.uniform(-1, 1, 2)
        return CHANGES.get("reset", tuple)((self._unit * self._place, {}))

    def step(self, action):
        self._place += 0.1 * action
        result = self._unit * self._place, -float(np.linalg.norm(self._place)), False, False, {}
        return CHANGES.get("step", tuple)(result)


gymnasium.register("Homing-v0", Homing, max_episode_steps=25)


def home(observation):
    return np.clip(-5 * observation, -1, 1)


def summary_of(out=None, expert=home, env="Homing-v0", **values):
    with trained(
        out, expert, env=env, **{"steps": 200, "learner.updates": 2, "eval.episodes": 2, **values}
    ) as training:
        return training.finish()


@pytest.mark.parametrize("wrap", [lambda reward: np.array([reward]), torch.tensor, lambda reward: [reward], np.float64])
def test_anything_with_one_number_is_a_reward(monkeypatch, wrap):
    plain = summary_of()["expert"]["return"]
    monkeypatch.setitem(CHANGES, "step", lambda result: (result[0], wrap(result[1]), np.array([False]), 0, None))
    assert summary_of()["expert"]["return"] == pytest.approx(plain)


def test_a_reward_that_the_environment_writes_over_is_stored_as_it_was(monkeypatch, tmp_path):
    shared = np.zeros(1)
    monkeypatch.setitem(CHANGES, "step", lambda result: (result[0], np.add(result[1], 0, out=shared), *result[2:]))
    summary_of(tmp_path)
    labels = read_labels(tmp_path)
    np.testing.assert_allclose(labels["reward"], -np.linalg.norm(labels["next_observation"], axis=1), atol=1e-5)


@pytest.mark.parametrize(
    "odd", ["high", None, np.nan, np.ones(3), {"fuel": 1}, object()], ids=lambda odd: type(odd).__name__
)
def test_an_odd_value_in_info_is_passed_over(monkeypatch, odd):
    info = dict.fromkeys(("cost", "is_success", "success", "off_road", "action_mask"), odd)
    monkeypatch.setitem(CHANGES, "step", lambda result: (*result[:4], info))
    scores = summary_of()["expert"]
    assert (scores["cost"], scores["success"], scores["length"]) == (75 if np.ndim(odd) else None, None, 25)


@pytest.mark.parametrize(
    ("method", "change", "words"),
    [
        ("reset", lambda result: result[0], "old Gym interface"),
        ("step", lambda result: (*result[:3], {}), "old Gym interface"),
        ("step", lambda result: (result[0], np.ones(2), *result[2:]), "as its reward"),
        ("step", lambda result: (np.ones(3), *result[1:]), r"has the shape \(3,\)"),
        ("reset", lambda result: (None, {}), "observation is None"),
    ],
)
def test_a_fault_is_named_in_the_users_terms(monkeypatch, method, change, words):
    monkeypatch.setitem(CHANGES, method, change)
    with pytest.raises(AdapMenError, match=words):
        summary_of()


def test_an_odd_info_at_reset_and_masks_that_are_no_method_are_passed_over(monkeypatch):
    monkeypatch.setitem(CHANGES, "reset", lambda result: (result[0], []))
    assert summary_of()["expert"]["length"] == 25
    monkeypatch.setattr(Doors, "action_masks", np.ones(4), raising=False)
    assert summary_of(expert=ReadsTheDoors(), env="Doors-v0")["student"]["return"] == 25


def test_fractions_in_a_space_of_integers_are_warned_of():
    found = {each["code"]: each["message"] for each in summary_of(env_kwargs={"dtype": "int32"})["warnings"]}
    assert "int32 cannot hold" in found["observation-cut-off"]


def test_learning_does_not_depend_on_the_unit_of_an_observation():
    for unit in (1e-5, 1e5):
        values = {"env_kwargs": {"unit": unit}, "steps": 600, "learner.updates": 100, "eval.episodes": 5}
        summary = summary_of(expert=lambda observation, unit=unit: home(observation / unit), **values)
        assert summary["student"]["return"] > 1.3 * summary["expert"]["return"]


class Predicts:
    def predict(self, observation):
        return home(observation), None


@pytest.mark.parametrize("expert", [Predicts(), Predicts().predict, lambda observation: (home(observation), {})])
def test_a_predict_that_gives_a_pair_is_an_expert(expert):
    assert summary_of(expert=expert)["expert"] == summary_of()["expert"]


def test_a_pair_of_numbers_is_still_an_action():
    assert summary_of(expert=lambda observation: tuple(home(observation)))["expert"] == summary_of()["expert"]


@pytest.mark.parametrize(("old", "new"), [("Hopper-v3", "Hopper-v4"), ("PongNoFrameskip-v4", "ALE/Pong-v5")])
def test_a_retired_id_is_answered_with_the_one_that_works(monkeypatch, old, new):
    monkeypatch.delitem(gymnasium.registry, "PongNoFrameskip-v4", raising=False)
    with pytest.raises(AdapMenError, match=f"Write env={new}") as refusal:
        find_task(old, {})
    assert "Did you mean" not in str(refusal.value)


SAVED_EXPERT = "# Café\ndef act(observation):\n    return 1\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
@pytest.mark.parametrize("line_ending", ["\r\n", "\r"])
def test_an_experts_file_may_be_saved_in_any_form_that_python_reads(tmp_path, encoding, line_ending):
    (file := tmp_path / "rule.py").write_bytes(SAVED_EXPERT.replace("\n", line_ending).encode(encoding))
    assert import_attribute(f"{file}:act")(None) == 1


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32"])
def test_any_other_form_is_named(tmp_path, encoding):
    (file := tmp_path / "rule.py").write_bytes(SAVED_EXPERT.encode(encoding))
    with pytest.raises(AdapMenError, match="Save it as UTF-8"):
        import_attribute(f"{file}:act")


def test_a_modules_own_class_wins_over_another_packages_id_of_that_name(tmp_path, monkeypatch):
    (tmp_path / "own_pendulum.py").write_text("from flawed import Cart\nclass Pendulum(Cart): ...")
    monkeypatch.syspath_prepend(tmp_path)
    assert type(find_task("own_pendulum:Pendulum", {}).make().unwrapped).__module__ == "own_pendulum"
    assert find_task("chores:Chores", {}).source.id == "Chores-v0"
    assert find_task("chores:Pendulum", {}).source.id == "Pendulum-v1"
