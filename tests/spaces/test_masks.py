"""No masked action is executed or stored, whoever chose it and however the environment is batched."""

import doors
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from toys import context_of, decision_of, read_labels, recipe_of, trained

from adapmen_ray import load_student
from adapmen_ray.core.messages import PolicySnapshot, Step, prefixed
from adapmen_ray.envs.batch import NativeBatch
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.masks import nearest_allowed
from adapmen_ray.students.graph import linear
from adapmen_ray.students.policy import Policy

QUICK = {"steps": 300, "eval.episodes": 2, "learner.updates": 2}
WORDS = ["steps=300", "eval.episodes=1", "eval.points=0", "learner.updates=2", "--out", "run"]


@pytest.mark.slow
@pytest.mark.parametrize("env", ["DoorsWithAMethod-v0", "doors:batch"])
@pytest.mark.parametrize("form", ["live", "zip", "policy"])
def test_masks_reach_a_maskable_expert_and_the_student(tmp_path, form, env):
    model = MaskablePPO("MlpPolicy", doors.DoorsWithAMethod(), seed=0)
    model.save(tmp_path / "model.zip")
    expert = {"live": model, "zip": None, "policy": model.policy}[form]
    values = {"envs_per_actor": 2, "query_budget": 50, "eval.expert": True, "expert": str(tmp_path / "model.zip")}
    values["env_kwargs"] = {"kind": "DoorsWithAMethod"} if env == "doors:batch" else {}
    with trained(tmp_path / "run", expert, env=env, **values, **QUICK) as run:
        summary = run.finish()
    assert summary["expert"]["return"] == summary["student"]["return"] == (23.5 if env == "doors:batch" else 25)
    assert summary["labels"] == summary["expert_queries"] == 50 and "masked_answers" not in summary
    student = load_student(tmp_path / "run")
    assert [student(np.zeros(1), action_mask=row) for row in np.eye(4)] == [0, 1, 2, 3]


def test_a_mask_in_info_reaches_the_student():
    with trained(None, doors.ReadsTheDoors(), env="Doors-v0", **QUICK) as run:
        assert run.finish()["student"]["return"] == 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "kwargs"),
    [
        *(
            ("doors:batch", {"kind": kind, "mode": mode})
            for kind in ("Doors", "DoorsWithAMethod", "TwoRowsOfDoors")
            for mode in ("NEXT_STEP", "SAME_STEP", "DISABLED")
        ),
        ("doors:DoorsInTorch", {}),
        ("DoorsNative-v0", {}),
        ("DoorsNativeWithoutInfo-v0", {}),
    ],
)
def test_every_kind_of_batch_keeps_to_its_masks_in_training_and_in_the_test(env, kwargs):
    expert = doors.first_doors if kwargs.get("kind") == "TwoRowsOfDoors" else doors.first_door
    with trained(None, expert, env=env, env_kwargs=kwargs, envs_per_actor=3, **QUICK) as run:
        is_native = isinstance(run._workers.actors[0].resident._envs, NativeBatch)
        summary = run.finish()
    assert is_native == ("WithoutInfo" not in env)
    assert summary["student"]["return"] == summary["student"]["length"] >= 23
    assert summary["masked_answers"] > 100


@pytest.mark.slow
@pytest.mark.parametrize("values", [{"method": "bc"}, {"query_budget": 200}, {"query_budget": 200, "ask": "later"}])
def test_an_experts_masked_action_is_reported_and_neither_executed_nor_stored(tmp_path, monkeypatch, values):
    warnings = []
    monkeypatch.setattr("adapmen_ray.findings.warn", lambda _, text, **__: warnings.append(text))
    with trained(tmp_path, doors.first_door, env="Doors-v0", **values, **QUICK) as run:
        summary = run.finish()
    assert summary["labels"] + summary["masked_answers"] == summary["expert_queries"]
    assert 0.35 < summary["masked_answers"] / summary["expert_queries"] < 0.65
    assert set(read_labels(tmp_path)["action"]) == {0}
    (warning,) = warnings
    assert "chose the action 0, which the environment's mask forbids" in warning
    assert "Answers that a mask forbade" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["null", "gru", "2"])
@pytest.mark.parametrize("kind", ["Doors", "TwoRowsOfDoors"])
def test_the_export_takes_masks_and_both_forms_remember_the_allowed_action(adapmen, tmp_path, kind, memory):
    expert = "doors:first_door" if kind == "Doors" else "doors:first_doors"
    words = [f"student.memory={memory}", f"student.last_action={memory != 'null'}"]
    assert adapmen("train", f"env={kind}-v0", f"expert={expert}", *words, *WORDS)[0] == 0
    assert adapmen("export", "run", "--action-mask")[0] == 0
    student, session = load_student("run"), onnxruntime.InferenceSession(tmp_path / "run/student.onnx")
    env, state = getattr(doors, kind)(), {}
    if memory != "null":
        state = {"state": np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)}
    observation, info = env.reset(seed=0)
    for _ in range(12):
        mask = np.hstack(info["action_mask"]).astype(bool)
        action = student(observation, action_mask=mask)
        exported, *next_state = session.run(
            None, {"observation": observation[None], "action_mask": mask[None], **state}
        )
        np.testing.assert_array_equal(exported[0], action)
        if state:
            state = {"state": next_state[0]}
            np.testing.assert_allclose(next_state[0], student._policy.state, atol=1e-5)
            np.testing.assert_array_equal(
                next_state[0][0, : np.size(action)], np.ravel(action - env.action_space.start)
            )
        observation, _, _, _, info = env.step(action)


def test_an_export_with_masks_is_refused_for_continuous_actions(adapmen):
    assert adapmen("train", "env=Pendulum-v1", "expert=toys:always_left", "eval.clip=false", *WORDS)[0] == 0
    code, _, errors = adapmen("export", "run", "--action-mask")
    assert (code, "Drop --action-mask" in errors) == (1, True)


def test_an_ensemble_that_agrees_on_the_allowed_actions_has_no_doubt():
    seen, choices = doors.Doors.observation_space, doors.Doors.action_space
    context = context_of(lambda _: 1, seen, choices, method="ensemble-dagger")
    weights = {"only.weight": np.zeros((4, 1)), "only.bias": np.float32([20, 10, 0, 0])}
    members = {key: value for index in range(1, 5) for key, value in prefixed(f"member{index}", weights).items()}
    gate = recipe_of(seen, choices, method="ensemble-dagger").method().gate(context)
    gate.receive(PolicySnapshot(1, 1, (linear("only"),), weights, members))
    observations, masks = np.zeros((1, 1), np.float32), np.array([[False, True, True, True]])
    policy = Policy(context.architecture).load((linear("only"),), weights)
    inputs, outputs, actions, _ = policy.propose({"observation": observations}, masks)
    step = Step(observations, inputs, outputs, actions, np.zeros(1), 1, masks=masks)
    assert gate.doubt(step) == pytest.approx(0, abs=1e-6)
    assert not decision_of(gate, step).takeovers[0]


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(-2, 2), st.integers(0, 1000))
def test_an_allowed_choice_is_kept_and_a_masked_one_is_replaced_by_an_allowed_one(counts, start, seed):
    space = spaces.MultiDiscrete(counts, start=[start] * len(counts), seed=seed)
    generator, action = np.random.default_rng(seed), space.sample()
    parts = [(generator.random(count) < 0.4) | (np.arange(count) == generator.integers(count)) for count in counts]
    (result,) = nearest_allowed(action[None], np.concatenate(parts)[None], head_for(space))
    for part, before, after in zip(parts, action - start, result - start, strict=True):
        assert after == (before if part[before] else part.argmax())
