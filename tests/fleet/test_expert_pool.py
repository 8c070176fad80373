"""A budget across a fleet, and the pool of experts, on real Ray."""

import contextlib
import os
import signal

import pytest
import ray
from meeting import eventually
from toys import guesser, read_labels, same_weights, settings_of, trained

from adapmen_ray import AdapMenConfig, AdapMenError
from adapmen_ray.fleet.placement import ActorNeeds
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training

CLUSTER = {"num_cpus": 2, "num_gpus": 0, "resources": {"licence": 2}}
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cluster")]
QUICK = {"steps": 2000, "learner.updates": 3}


def test_the_budget_holds_after_a_lost_actor_and_a_lost_learner(tmp_path, counters):
    settings = settings_of(expert="counters:DiesOnce", actors=2, query_budget=200, **QUICK)
    with contextlib.closing(Training(make_job(settings), tmp_path)) as training:
        while not training.done:
            if training.run_round()["round"] == 5:
                os.kill(
                    ray.get(training._learner.actor.handle.__ray_call__.remote(lambda _: os.getpid())), signal.SIGKILL
                )
        summary = training.finish()
    assert (
        120
        < summary["expert_queries"]
        < counters.queries()
        <= summary["expert_queries"] + summary["lost_queries"]
        <= 200
    )


def test_a_pool_of_four_starts_on_two_cores_and_answers_behind_the_student(tmp_path, counters):
    values = {"expert": "meeting:WaitsForFour", "actors": 1, "expert_actors": 4, "ask": "later", "query_budget": 400}
    with trained(tmp_path, **values, **QUICK) as training:
        summary = training.finish()
    assert counters.queries() == summary["expert_queries"] == len(read_labels(tmp_path)["step"]) == 400
    assert len({process for process, _ in counters.calls()}) == 4


def test_a_text_reaches_the_pool_as_words(tmp_path):
    with trained(tmp_path, env="variations:Cart-v0", expert="variations:driver", expert_actors=1, steps=40):
        labels = read_labels(tmp_path)
    assert len(labels["step"]) == 40 and ((labels["observation"][:, 3] > 0) == labels["action"][:, 0]).all()


def test_the_pool_batches_across_actors(tmp_path, counters):
    in_step = {"inner": "CartPole-v1", "folder": str(tmp_path), "processes": 3, "steps": 20}  # So they ask together.
    task = {"env": "meeting:InStep-v0", "env_kwargs": in_step, "expert": "counters:Slow"}
    settings = settings_of(**task, actors=3, expert_actors=1, max_lag=0, round_steps=60)
    with contextlib.closing(Training(make_job(settings), needs=ActorNeeds(cpus=0.5))) as training:
        assert training.run_round()["expert_queries"] == counters.queries() == 60
    assert len({process for process, _ in counters.calls()}) == 1
    assert max(rows for _, rows in counters.calls()) > 1


def test_a_pool_gives_the_student_that_a_local_expert_gives():
    kinds = {"observations": "dict", "actions": "tuple"}
    for expert, values in ((None, {}), (guesser(**kinds), {"env": "Guess-v0", "env_kwargs": kinds})):
        with (
            trained(None, expert, envs_per_actor=5, steps=400, **values) as local,
            trained(None, expert, envs_per_actor=5, steps=400, expert_actors=2, **values) as pooled,
        ):
            assert same_weights(local.student().weights, pooled.student().weights)
            assert local.evaluate("test", 1) == pooled.evaluate("test", 1)


@pytest.mark.parametrize(("ask", "budget"), [("now", None), ("now", 100), ("later", 100)])
def test_a_lost_member_is_replaced_and_its_query_counts(counters, ask, budget):
    with trained(expert="counters:DiesOnce", expert_actors=1, ask=ask, query_budget=budget) as training:
        counts = training.metrics
    assert len({process for process, _ in counters.calls()}) == 2
    assert counts["labels"] < counts["expert_queries"] == counters.queries() <= (budget or 601)


def test_members_take_resources_of_their_own():
    with trained(expert_actors=2, expert_resources={"licence": 1}, steps=400):
        eventually(lambda: "licence" not in ray.available_resources())  # A run waits only for the first member.
    with (
        pytest.raises(AdapMenError, match=r"expert_actors=3 needs 3 licence.*Set expert_actors=2"),
        trained(expert_actors=3, expert_resources={"licence": 1}),
    ):
        pass


@pytest.mark.parametrize(
    ("expert", "message"),
    [
        ("counters:ReadsTheSimulator", "need only the observation"),
        ("toys:three_numbers", "Expert actor 0: The expert's act gave shape"),
    ],
)
def test_an_expert_that_does_not_fit_a_pool_is_named(expert, message):
    with pytest.raises(AdapMenError, match=message), trained(expert=expert, expert_actors=1):
        pass


def test_rllib_lifts_a_presets_label_budget_and_keeps_the_count_through_a_checkpoint(tmp_path, counters):
    config = AdapMenConfig().preset("metadrive").training(query_budget=5000)
    assert AdapMenConfig().update_from_dict(config.to_dict())._settings().label_budget is None
    assert config.training(label_budget=2000)._settings().label_budget == 2000
    config = AdapMenConfig().environment("CartPole-v1").expert("counters:Counting")
    algo = config.training(query_budget=80, steps=600, eval={"points": 0}).build_algo()
    algo.train(), algo.train()
    restored = type(algo).from_checkpoint(algo.save_to_path(tmp_path))
    counts = [restored.train()["adapmen"] for _ in range(6)][-1]  # Past `steps`, too.
    assert counts["expert_queries"] == counters.queries() == 80
    algo.stop()
    restored.stop()
