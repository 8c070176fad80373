"""How defaults follow from the settings, the spaces and the expert, in a new run and in a resumed one."""

import dataclasses
import json
import shutil
from operator import attrgetter
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from toys import recipe_of, same_weights, trained

from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.recipe import Request, plan_settings
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings.schema import RESOLVED_KEYS
from adapmen_ray.settings.sources import with_values

SEEN, CHOICES, TORQUES = spaces.Box(-1, 1, (40,)), spaces.Discrete(3), spaces.Box(-1, 1, (2,))
QUICK = ["steps=400", "learner.updates=2", "eval.points=0", "eval.episodes=0", "eval.clip=false"]
STORED = Path(__file__).with_name("stored")
PENDULUM = ["env=Pendulum-v1", "expert=toys:Damper", *QUICK]


def stored(*keys, folder="run"):
    return attrgetter(*keys)(RunFolder.open(Path(folder)).read_settings())


def test_a_recipe_is_frozen_and_has_no_unset_value():
    recipe = recipe_of(SEEN, TORQUES)
    assert None not in attrgetter(*RESOLVED_KEYS)(recipe.settings)
    with pytest.raises(dataclasses.FrozenInstanceError):
        recipe.given = frozenset()


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        {},
        {"student": {"memory": 2}},
        {"query_budget": 700},
        *({"method": name} for name in ("dagger", "random-gate", "ensemble-dagger", "valuedice")),
    ],
    ids=str,
)
def test_a_label_budget_that_cannot_bind_gives_the_student_of_no_budget(values):
    def weights(budget):
        quick = {"env": "Pendulum-v1", "expert": "toys:Damper", "learner.updates": 3}
        with trained(label_budget=budget, steps=600, **quick, **values) as training:
            return training.student().weights

    unlimited = weights(None)
    assert same_weights(weights(1_000_000), unlimited) and same_weights(weights(600), unlimited)
    assert not same_weights(weights(300), unlimited)


def test_nor_does_it_change_p_when_the_last_round_passes_the_steps():
    with trained(
        method="random-gate",
        label_budget=1_000_000,
        steps=200,
        env="Pendulum-v1",
        expert="toys:Damper",
        envs_per_actor=3,
    ) as training:
        assert (training.metrics["env_steps"], training.metrics["p"]) == (201, 0.8)


def test_a_budget_that_holds_a_whole_recording_changes_nothing():
    plain, budgeted = (recipe_of(SEEN, CHOICES, method="bc", data="x", label_budget=each) for each in (None, 100))
    assert (plain.settings.learner, plain.architecture) == (budgeted.settings.learner, budgeted.architecture)


@pytest.mark.parametrize(
    ("actions", "has_q", "values", "expected"),
    [
        (CHOICES, True, {}, ("q", "q-gap", "QGapGate", "D_Q")),
        (TORQUES, True, {}, ("q", "cautious", "CautiousGate", "the cautious score")),
        (TORQUES, True, {"threshold.floor": 0}, ("q", "q-gap", "QGapGate", "D_Q")),
        (TORQUES, True, {"threshold.rule": "lagged"}, ("q", "q-gap", "QGapGate", "D_Q")),
        *(
            (TORQUES, True, values, ("q", "floored-q-gap", "FlooredQGapGate", "the floored D_Q"))
            for values in ({"threshold.p": 1}, {"threshold.caution": 0}, {"query_budget": 50, "threshold.caution": 1})
        ),
        (TORQUES, False, {}, ("surrogate", "surrogate", "SurrogateGate", "the surrogate")),
        (CHOICES, True, {"method": "adapmen-pi"}, ("surrogate", "surrogate", "SurrogateGate", "the surrogate")),
        (CHOICES, True, {"method": "dagger"}, (None, "random", "RandomGate", None)),
        (CHOICES, True, {"method": "plugins:Regular"}, (None, "CountingGate", "CountingGate", None)),
    ],
)
def test_each_gate_has_its_own_name_and_is_the_one_that_runs(actions, has_q, values, expected):
    recipe = recipe_of(SEEN, actions, has_q, **values)
    assert recipe.gate == expected
    assert recipe.method().gate.__name__ == recipe.gate.gate_class


def test_a_run_says_that_a_given_p_chose_its_gate_and_records_what_was_given(adapmen, tmp_path):
    code, output, errors = adapmen("train", *PENDULUM, "threshold.p=1", "learner.lr=null", "--out", "run")
    assert code == 0 and "threshold.p is taken in the unit of Q, so the gate is floored-q-gap" in errors
    summary, record = (json.loads((tmp_path / f"run/{name}.json").read_text()) for name in ("summary", "recipe"))
    assert [summary[key] for key in ("gate", "gate_name", "gate_class")] == ["q", "floored-q-gap", "FlooredQGapGate"]
    assert record["given"] == sorted(word.partition("=")[0] for word in (*PENDULUM, "threshold.p"))
    assert None not in stored(*RESOLVED_KEYS)
    report = (tmp_path / "run/report.html").read_text()
    assert "floored-q-gap" in output and "<b>floored-q-gap</b> (FlooredQGapGate)" in report
    for values in ({}, {"threshold.p": 1, "threshold.caution": 1}, {"threshold.p": 1, "threshold.rule": "lagged"}):
        assert recipe_of(SEEN, TORQUES, **values).notices == ()


FOLLOWERS = ("threshold.error", "threshold.floor", "threshold.caution")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [
        ([], [], ("kl", 1, 1)),
        ([], ["threshold.rule=lagged"], ("mse", 0, 0)),
        ([], ["threshold={rule: lagged}"], ("mse", 0, 0)),
        (["threshold.rule=lagged"], ["threshold.rule=relative"], ("kl", 1, 1)),
        (["threshold.floor=1"], ["threshold.rule=lagged"], ("mse", 1, 0)),
        ([], ["threshold.rule=lagged", "threshold.error=kl"], ("kl", 0, 0)),
        (["threshold.floor=0"], ["threshold.floor=null"], ("kl", 1, 1)),
        (["threshold.rule=lagged"], ["expert=toys:always_left"], ("kl", 0, 0)),
    ],
)
def test_on_resume_a_default_follows_a_new_setting_and_what_was_given_stays(adapmen, first, then, expected):
    assert adapmen("train", *PENDULUM, *first, "--out", "run")[0] == 0
    code, _, errors = adapmen("resume", "run", "steps=600", *then)
    assert (code, stored(*FOLLOWERS)) == (0, expected)
    assert ("follows the new settings" in errors) == bool(then)
    assert adapmen("resume", "run", "steps=800")[0] == 0
    assert stored(*FOLLOWERS) == expected


def test_on_resume_another_gate_starts_with_a_p_in_its_own_unit(adapmen, tmp_path):
    assert adapmen("train", *PENDULUM, "threshold.p=1000", "learner.start=1000", "--out", "run")[0] == 0
    assert "The gate is now cautious" in adapmen("resume", "run", "steps=600", "threshold.p=null", "learner.start=0")[2]
    metrics = pq.read_table(tmp_path / "run/metrics.parquet").to_pydict()
    assert metrics["takeovers"] == [0, 0, 200] and 0 < metrics["p"][-1] < 4


def test_more_steps_alone_change_no_default_and_a_smaller_budget_takes_no_steps_away(adapmen):
    assert adapmen("train", *PENDULUM, "student.memory=2", "--out", "run")[0] == 0
    before = stored(*RESOLVED_KEYS)
    assert adapmen("resume", "run", "steps=600")[0] == 0
    assert stored(*RESOLVED_KEYS) == before
    first = plan_settings(Request.of(RunSettings(env="x", expert="x", query_budget=5000)), False, None)
    resumed = Request(with_values(first.settings, {"query_budget": None}), first.given, first.settings)
    assert plan_settings(resumed, False, None).settings.steps == 50_000


def test_on_resume_what_is_stored_follows_the_budget_and_the_network_stays(adapmen):
    assert adapmen("train", "cartpole", *QUICK, "query_budget=50", "--out", "run")[0] == 0
    assert adapmen("resume", "run", "steps=600", "query_budget=null")[0] == 0
    assert stored("store", "learner.few_labels") == ("takeovers", True)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [20, 22])  # With 22, the first run is longer than its budget calls for.
def test_on_resume_the_steps_follow_a_larger_budget_of_queries(adapmen, copies):
    words = ["env=CartPole-v1", "expert=cartpole", *QUICK[1:], f"envs_per_actor={copies}", "round_steps=2000"]
    assert adapmen("train", *words, "query_budget=500", "--out", "run")[0] == 0
    assert adapmen("resume", "run", "query_budget=1200")[0] == 0
    assert stored("steps") == 12_000


@pytest.mark.slow
def test_an_earlier_releases_run_keeps_its_defaults_until_a_new_setting_bears_on_them(adapmen, tmp_path):
    shutil.copytree(STORED / "run-2-idle-budget", tmp_path / "run")
    kept = ("learner.few_labels", "learner.lr", "learner.sparsity", "student.hidden", *FOLLOWERS)
    before = stored(*kept)
    assert adapmen("resume", "run", "steps=600")[0] == 0
    assert stored(*kept) == before and before[0]
    assert adapmen("resume", "run", "steps=800", "threshold.rule=lagged")[0] == 0
    assert stored(*kept) == (*before[:4], "mse", 0, 0)


@pytest.mark.slow
def test_a_damaged_record_is_named_and_the_run_goes_on_without_it(adapmen, tmp_path):
    assert adapmen("train", "cartpole", *QUICK, "--out", "run")[0] == 0
    (tmp_path / "run/recipe.json").write_text('{"format": "adapmen-recipe", "version": 1}')
    assert "recipe.json is damaged" in adapmen("resume", "run", "steps=600")[2]
    (tmp_path / "run/recipe.json").unlink()
    assert adapmen("resume", "run", "steps=600")[0] == 0


@pytest.mark.parametrize(
    ("words", "beginning"),
    [
        ("method=valuedice query_budget=50", "Error: valuedice cannot"),
        ("method_options.x=1", "Error: adapmen takes no"),
        ("expert_resources.GPU=1", "Error: expert_resources are"),
        ("actors=1 min_actors=2", "Error: min_actors=2 is"),
    ],
)
def test_a_refusal_of_several_settings_together_begins_with_its_cause(adapmen, words, beginning):
    assert adapmen("train", "cartpole", *words.split())[2].startswith(beginning)
