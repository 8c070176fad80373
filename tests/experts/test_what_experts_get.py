"""An expert gets the `info` that it asks for, and the trials of a planner do not use up the time limit."""

import numpy as np
import pytest
from toys import read_labels, trained

TELLING = {"env": "telling:Telling", "steps": 200, "store": "queries", "learner.updates": 1, "eval.episodes": 2}


def check_labels(out, **values):
    with trained(out, **TELLING | {"eval.expert": True} | values) as training:
        assert training.finish()["expert"]["return"] == pytest.approx(0, abs=1e-5)
    labels = read_labels(out)
    assert len(labels["step"]) > 20
    np.testing.assert_allclose(labels["action"], labels["observation"], atol=1e-6)


@pytest.mark.parametrize("expert", ["function", "Batched", "Predicting", "WithState", "Module", "WithQ"])
def test_every_kind_of_expert_gets_the_info_that_came_with_its_observation(tmp_path, expert):
    check_labels(tmp_path, expert=f"telling:{expert}", envs_per_actor=3)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_each_copy_of_a_batched_simulator_has_its_own_info(tmp_path, mode):
    check_labels(tmp_path, expert="telling:function", env="telling:together", env_kwargs={"mode": mode})


@pytest.mark.parametrize("values", [{"query_budget": 200, "steps": 1000}, {"ask": "later"}], ids=str)
def test_a_query_about_a_past_step_has_the_info_of_that_step(tmp_path, values):
    check_labels(tmp_path, expert="telling:function", **values)


@pytest.mark.slow
def test_a_pool_gets_the_info_too(cluster, tmp_path):
    check_labels(tmp_path, expert="telling:Batched", expert_actors=1)


@pytest.mark.slow
def test_the_expert_commands_give_the_info(adapmen):
    task = "env=telling:Telling", "expert=telling:WithQ"
    assert "mean return 0.0" in adapmen("expert", "record", *task, "episodes=2")[1].replace("-0.0", "0.0")
    assert adapmen("expert", "check", *task, "eval.episodes=2", "probes=6")[0] == 0


@pytest.mark.parametrize(("env", "warnings"), [("telling:Walk-v0", []), ("telling:Walk", ["expert-steps-environment"])])
def test_a_planners_trials_leave_the_time_limit_alone_or_are_reported(env, warnings):
    values = {"env_kwargs": {"counts": bool(warnings)}, "expert": "telling:Trying", "eval.episodes": 4}
    with trained(env=env, steps=200, **values) as training:
        summary = training.finish()
    assert [each["code"] for each in summary["warnings"] if each["code"] != "expert-no-better"] == warnings
    assert (summary["expert"]["length"] == summary["student"]["length"] == 12) != bool(warnings)
