"""Privileged teachers and experts with memory act as they do in their own libraries."""

import gymnasium
import hidden
import numpy as np
import pytest
import torch
from gymnasium import spaces
from parity import ACTIONS, GROUPS, STARTS, actions_of, batches_of, warning_of
from toys import Spaces, load_expert, trained

from adapmen_ray import AdapMenError
from adapmen_ray.runs.export import export_onnx


@pytest.mark.parametrize("form", ["zip", "live", "policy"])
@pytest.mark.parametrize("options", [{"n_lstm_layers": 2}, {"enable_critic_lstm": False}], ids=str)
def test_recurrent_ppo_keeps_a_memory_for_each_copy(tmp_path, form, options):
    from sb3_contrib import RecurrentPPO

    env = Spaces(spaces.Box(-1, 1, (3,)), spaces.Box(-1, 1, (2,)))
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 5, **options})
    model.policy.action_net.weight.data *= 100
    model.save(tmp_path / "model.zip")
    batches, state, wanted = batches_of(env.observation_space), None, []
    for batch, starts in zip(batches, STARTS, strict=True):
        actions, state = model.predict(batch, state, starts, deterministic=True)
        wanted.append(actions)
    expert = load_expert({"zip": tmp_path / "model.zip", "live": model, "policy": model.policy}[form], env)
    np.testing.assert_allclose(actions_of(expert, batches), wanted, atol=1e-5)


class TakesGroups(torch.nn.Linear):
    def forward(self, groups):
        return super().forward(groups["privileged"])


class TakesOneArray(torch.nn.Linear):
    def forward(self, observation):
        assert observation["privileged"].ndim == 1
        return super().forward(torch.from_numpy(observation["privileged"])).detach().numpy()


@pytest.mark.parametrize("kind", [torch.nn.Linear, TakesGroups, TakesOneArray])
def test_a_plain_module_is_a_teacher(kind):
    module, batch = kind(4, 2), batches_of(GROUPS)[0]
    wanted = batch["privileged"] @ module.weight.detach().numpy().T + module.bias.detach().numpy()
    np.testing.assert_allclose(load_expert(module, Spaces(GROUPS, ACTIONS)).act(batch), wanted, atol=1e-5)


def test_a_module_of_scores_chooses_the_best_with_its_dropout_off():
    module, space = torch.nn.Sequential(torch.nn.Dropout(0.9), torch.nn.Linear(3, 5)), spaces.Box(-9, 9, (3,))
    batch = np.concatenate(batches_of(space))
    actions = load_expert(module, Spaces(space, spaces.Discrete(5))).act(batch)
    assert actions.tolist() == module[1](torch.tensor(batch)).argmax(1).tolist()


def test_keys_that_are_a_guess_or_wrong_are_named(monkeypatch):
    from adapmen_ray.experts import keys

    warnings = []
    monkeypatch.setattr(keys.findings, "warn", lambda _, text: warnings.append(text))
    alike = spaces.Dict({key: spaces.Box(-1, 1, (3,)) for key in ("critic", "policy", "teacher")})
    assert (keys.fitting("model", GROUPS, 4), warnings) == (("privileged",), [])
    assert keys.fitting("model", alike, 3) == ("teacher",)
    assert "expert_keys=[teacher]" in warnings[0]
    assert keys.fitting("model", alike, 9) == ("critic", "policy", "teacher")
    assert "expert_keys=[critic,policy,teacher]" in warnings[1]
    with pytest.raises(AdapMenError, match="Did you mean 'privileged'"):
        load_expert(torch.nn.Linear(4, 2), Spaces(GROUPS, ACTIONS), expert_keys="priviledged")


@pytest.mark.parametrize(
    "env", [{"env": "hidden:CueInTorch"}, {"env": "hidden:gymnasium_cue", "env_kwargs": {"mode": "NEXT_STEP"}}], ids=str
)
def test_an_onnx_memory_ends_with_each_copys_episode(tmp_path, env):
    hidden.CueInTorch.made.clear()
    example, names = (torch.zeros(1, 2), torch.zeros(1, 1, 1)), {"input_names": ["obs", "h_in"]}
    torch.onnx.export(hidden.RemembersTheCue(), example, tmp_path / "cue.onnx", **names, dynamo=False)
    with trained(**env, expert=str(tmp_path / "cue.onnx"), method="bc", steps=200, eval={"episodes": 4}) as training:
        assert [episode for episode in training.history.recent_episodes if not episode.success] == []
        summary = training.finish()
    assert (summary["expert"]["success"], summary["expert_test_queries"]) == (1, 6 * 5)


@pytest.mark.slow
def test_an_exported_student_finds_its_keys_in_any_order(tmp_path):
    values = {"env": "hidden:HiddenCue-v0", "expert": "hidden:teacher", "method": "bc", "student": {"hidden": [8]}}
    with trained(**values, steps=20) as training:
        export_onnx(training.student(), tmp_path / "student.onnx")
    env = gymnasium.make("hidden:HiddenCue-v0")
    flipped = Spaces(spaces.Dict(list(env.observation_space.items())[::-1]), env.action_space)
    batches = batches_of(env.observation_space)
    with warning_of():
        ours, theirs = (actions_of(load_expert(tmp_path / "student.onnx", each), batches) for each in (flipped, env))
    assert ours.tolist() == theirs.tolist()


def test_a_student_with_memory_teaches_another_as_a_file_and_as_onnx(adapmen, tmp_path):
    student = {"keys": ["seen"], "memory": 4, "hidden": [16]}
    values = {"env": "hidden:HiddenCue-v0", "learner": {"lr": 1e-2, "batch_size": 32}, "envs_per_actor": 2}
    with trained(tmp_path / "run", **values, expert="hidden:teacher", student=student, steps=800) as training:
        training.finish()
    assert adapmen("export", "run")[0] == 0
    for expert in ("run", "run/student.onnx"):
        with trained(**values, expert=expert, method="bc", steps=100) as training:
            assert {episode.total_reward for episode in training.history.recent_episodes} == {hidden.LENGTH}
