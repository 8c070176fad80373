"""Training sees every part of an episode: nothing is cut unasked, and no restart hides the late steps."""

import contextlib
import json

import numpy as np
import pytest
import torch
from toys import read_labels, settings_of, trained

from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training

REACH = {"env": "goals:Reach-v0", "expert": "goals:smoothly", "query_budget": 200, "learner.updates": 20}
LATE = {"env": "goals:LateTurn", "expert": "goals:follow_the_sign", "envs_per_actor": 8, "learner.updates": 5}


@pytest.mark.parametrize("copies", [1, 3])
def test_an_episode_is_cut_only_if_the_user_says_so_and_only_after_it_has_held_a_success(copies):
    with trained(**REACH, steps=1200, envs_per_actor=copies) as training:
        assert {episode.length for episode in training.history.recent_episodes} == {60}
    with trained(**REACH, steps=1200, envs_per_actor=copies, cut_episodes=True, eval={"episodes": 2}) as training:
        summary = training.finish()
        assert all(episode.success for episode in training.history.recent_episodes if episode.length < 60)
    assert summary["cut_episodes"] > 2 * 1200 / 60 and summary["student"]["length"] == 60


@pytest.mark.parametrize("copies", [1, 3])
def test_idle_steps_are_played_but_the_queries_and_the_count_of_steps_go_to_the_others(tmp_path, copies):
    shares, played = {}, {}
    for share in (1, 0.1):
        with trained(tmp_path / str(share), **REACH, steps=2000, idle_share=share, envs_per_actor=copies) as training:
            played[share] = training.finish()["env_steps"]
            assert {episode.length for episode in training.history.recent_episodes} == {60}
        steps = read_labels(tmp_path / str(share))["step"]
        shares[share] = np.mean(steps < 20)
        assert len(steps) == 200 and steps.max() > 50
    assert shares[0.1] > shares[1] + 0.1 and played[0.1] > 2 * played[1]


def test_only_a_budget_with_no_given_steps_discounts_idle_steps():
    def share_under(**values):
        return make_job(settings_of().model_validate({"env": "CartPole-v1", "expert": "cartpole", **values})).settings

    shares = [share_under(**each).idle_share for each in ({"query_budget": 9}, {"query_budget": 9, "steps": 99}, {})]
    assert shares == [0.1, 1, 1]


def test_a_task_that_reports_no_success_has_no_idle_steps():
    with trained(env="Pendulum-v1", expert="toys:Damper", query_budget=50, steps=600, idle_share=0.1) as training:
        assert training.finish()["env_steps"] == 600


@pytest.mark.parametrize("values", [{"eval.points": 8}, {"require": {"return": 1e6, "stop": True}}], ids=str)
def test_validations_and_looks_wait_until_every_copy_has_finished_an_episode(tmp_path, values):
    with trained(tmp_path, **LATE | values | {"steps": 8 * 250, "store": "queries", "eval.episodes": 8}) as training:
        training.finish()
        assert len(training.validation.points) == (3 if "eval.points" in values else 0)
    assert np.count_nonzero(read_labels(tmp_path)["step"] == 99) == 2 * 8


@pytest.mark.slow
def test_a_resumed_run_starts_new_episodes_and_takes_the_steps_to_finish_them(adapmen, tmp_path):
    job = make_job(settings_of(**LATE, steps=8 * 100, store="queries"))
    with contextlib.closing(Training(job, tmp_path / "run")) as training:
        while training.metrics["env_steps"] < 8 * 50:
            training.run_round()
        done = training.metrics["env_steps"]
    code, _, errors = adapmen("resume", "run")
    assert code == 0 and f"now takes {done + 800:,} steps" in errors
    assert np.count_nonzero(read_labels(tmp_path / "run")["step"] == 99) == 8
    assert adapmen("resume", "run", f"steps={done + 1000}")[0] == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["env_steps"] == done + 1000


def test_the_default_steps_reach_the_end_of_a_long_episode():
    job = make_job(
        settings_of().model_validate(
            {key: LATE[key] for key in ("env", "expert", "envs_per_actor")} | {"env_kwargs": {"length": 3000}}
        )
    )
    with contextlib.closing(Training(job)) as training:
        assert training.settings.steps == 8 * 3000


@pytest.mark.slow
def test_a_resume_never_moves_a_machine_without_looking_at_it(adapmen, tmp_path, monkeypatch):
    import goals

    words = ["env=goals:Reach-v0", "expert=goals:smoothly", "steps=250", "eval.episodes=0", "eval.points=0"]
    assert adapmen("train", *words, "learner.updates=1", "--out", "run")[0] == 0
    steps, step = [], goals.Reach.step
    monkeypatch.setattr(goals.Reach, "step", lambda env, action: steps.append(1) or step(env, action))
    assert adapmen("resume", "run", "steps=300")[0] == 0
    assert len(steps) == 50


def test_a_termination_term_named_success_is_a_success():
    values = {"env": "goals:LateTurn", "env_kwargs": {"succeeds_at": 7}, "expert": "goals:follow_the_sign"}
    with trained(**values, envs_per_actor=4, steps=200, eval={"episodes": 4}) as training:
        summary = training.finish()
    assert (summary["student"]["success"], summary["training_crashes"], summary["student"]["length"]) == (1, 0, 7)


@pytest.mark.slow
def test_a_task_starts_at_the_stage_of_the_curriculum_that_its_teacher_reached(adapmen, tmp_path):
    actor = {"mlp.0.weight": torch.ones(1, 1), "mlp.0.bias": torch.zeros(1), "std": torch.ones(1)}
    saved = {"actor_state_dict": actor, "infos": {"env_state": {"common_step_counter": 5000}}}
    torch.save(saved, tmp_path / "model_9.pt")
    words = ["env=goals:LateTurn", "expert=model_9.pt", "envs_per_actor=2", "steps=200", "eval.episodes=2"]
    assert adapmen("train", *words, "--out", "run")[0] == 0
    (tmp_path / "model_9.pt").unlink()

    def stage(*words):
        result = adapmen("evaluate", "run", "eval.expert=false", "eval.split_by=stage", "--json", *words)[1]
        return [group["value"] for group in json.loads(result)["assessment"]["split"]["groups"]]

    assert (stage(), stage("curriculum_step=0")) == ([5000], [0])
