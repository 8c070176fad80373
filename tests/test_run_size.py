"""The size of a run follows from its copies and actors, and a budget keeps its pace with any number of them."""

import contextlib
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import read_labels, trained

from adapmen_ray.budget.pace import PACE
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.methods.lookup import RunSettings, method_for
from adapmen_ray.recipe import Request, Survey, make_recipe, plan_settings
from adapmen_ray.run_size import SIZE_KEYS
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.settings.sources import from_words

KEYS = ("steps", "store", *SIZE_KEYS, "learner.lr", "eval.points")
USUAL = (10_000, "takeovers", 200, 1, 0, 100, 5e-3, 8)
POINTS = {"env": "tensor_tasks:Points", "expert": "tensor_tasks:Homing", "student.hidden": [16]}


def settings_for(words, time_limit=300, stored=None):
    request = Request.of(from_words(["env=any", "expert=any", *words.split()], RunSettings))
    if stored:
        request = replace(
            request, settings=stored.model_copy(update={"actors": request.settings.actors}), stored=stored
        )
    request = plan_settings(request, False, None)
    box, batch = spaces.Box(-1, 1, (48,)), request.settings.envs_per_actor
    survey = Survey(box, box, time_limit=time_limit, batch=batch if batch > 1 else None)
    return make_recipe(request, survey, method_for(request.settings)).settings


@pytest.mark.parametrize(
    ("words", "sizes"),
    [
        ("", USUAL),
        ("actors=4 envs_per_actor=4", USUAL),
        ("round_steps=200", USUAL),
        ("query_budget=10000 steps=10000", (10_000, "queries", *USUAL[2:])),
        ("query_budget=100", (10_000, "queries", 200, 1, 0, 60, 5e-3, 8)),
        ("query_budget=10000", (100_000, "queries", 200, 1, 0, 50, 5e-3, 8)),
        ("actors=16", (10_000, "takeovers", 800, 1, 0, 100, 5e-3, 8)),
        ("actors=16 round_steps=200", USUAL),
        ("envs_per_actor=4096", (1_228_800, "queries", 49_152, 1 / 32, 75, 200, 5e-3, 0)),
        ("envs_per_actor=4096 student.memory=gru", (1_228_800, "queries", 49_152, 1 / 16, 75, 80, 5e-3, 0)),
        ("envs_per_actor=4096 query_budget=4000", (1_228_800, "queries", 49_152, 1, 0, 200, 5e-3, 0)),
    ],
)
def test_the_sizes_that_the_docs_give(words, sizes):
    assert attrgetter(*KEYS)(settings_for(words)) == pytest.approx(sizes)


@given(
    st.sampled_from(["envs_per_actor", "actors"]), st.sampled_from([4, 31, 128, 255]), st.sampled_from(["null", "gru"])
)
def test_one_more_copy_or_actor_changes_no_number_by_more_than_a_third(key, count, memory):
    numbers = attrgetter("steps", "round_steps", "label_share", "learner.updates", "learner.batch_size", "learner.lr")
    before, after = (numbers(settings_for(f"{key}={each} student.memory={memory}")) for each in (count, count + 1))
    assert after == pytest.approx(before, rel=1 / 3)


@given(st.integers(1, 4096), st.integers(0, 200), st.integers(1, 5000))
def test_a_run_of_any_size_has_rounds_updates_and_labels_enough(copies, actors, time_limit):
    settings = settings_for(f"envs_per_actor={copies} actors={actors}", time_limit)
    rounds, total = settings.steps / settings.round_steps, copies * max(actors, 1)
    assert rounds >= 8 and settings.round_steps >= min(total, 10**6) and settings.steps >= total * min(time_limit, 1000)
    assert rounds * settings.learner.updates + 3 * settings.learner.opening_updates >= 2000
    assert settings.label_share * settings.steps >= 10_000
    RunSettings.model_validate(settings.model_dump())  # The run must be able to read its own config.yaml.


def test_what_the_user_gave_stays():
    words = "envs_per_actor=4096 steps=5000 store=takeovers round_steps=200 learner.batch_size=128 eval.points=8"
    assert attrgetter(*KEYS)(settings_for(words)) == (5000, *USUAL[1:])


def test_a_run_from_before_these_rules_resumes_as_it_was():
    old = settings_for("").model_copy(update={"envs_per_actor": 4096})
    assert attrgetter(*KEYS)(settings_for("", stored=old)) == USUAL


@pytest.mark.parametrize(
    "values",
    [
        {"envs_per_actor": 4096, "query_budget": 4000},
        {"envs_per_actor": 4096, "query_budget": 40_000, "round_steps": 200},
        {"envs_per_actor": 300, "query_budget": 100},
        {"envs_per_actor": 300, "query_budget": 500, "student.memory": 2, "label_share": 0.1},
        {"envs_per_actor": 512, "query_budget": 1000, "env": "CartPole-v1", "expert": "cartpole"},
    ],
)
def test_a_budget_is_spent_at_its_pace_with_many_copies(tmp_path, values):
    steps, budget = 30 * values["envs_per_actor"], values["query_budget"]
    with trained(tmp_path, **POINTS | values, steps=steps, learner={"updates": 1}):
        rounds = list(LabelLog(tmp_path / "labels").read_after(0))
    taken, spent = np.cumsum([(each.steps, each.queries) for each in rounds], 0).T
    assert 0.97 * budget <= spent[-1] == len(read_labels(tmp_path)["step"]) <= budget
    shares = np.array([0.25, 0.5, 0.75])
    assert np.interp(shares * steps, taken, spent) / budget == pytest.approx((shares / 0.95) ** PACE, abs=0.15)
    if "student.memory" in values:  # An answer about a step that is not kept could never be learnt.
        kept = {step for each in rounds for step in zip(each.history["episode"], each.history["step"], strict=True)}
        labels = read_labels(tmp_path)
        assert len(kept) == steps // 10 and kept >= set(zip(labels["episode"], labels["step"], strict=True))


def test_a_budget_that_the_steps_cannot_spend_is_reported(adapmen):
    code, output, errors = adapmen(
        "train", "cartpole", "steps=100", "query_budget=500", "eval.episodes=0", "eval.points=0"
    )
    assert code == 0 and "of its budget of 500 queries" in output + errors


def test_the_first_rounds_are_short():
    job = make_job(
        from_words([f"{key}={value}" for key, value in POINTS.items()] + ["envs_per_actor=256"], RunSettings)
    )
    with contextlib.closing(Training(job)) as training:
        rounds = [training.run_round() for _ in range(4)]
    assert [each["env_steps"] // 256 for each in rounds] == [1, 3, 7, 19]
    assert [each["updates"] for each in rounds[:3]] == [75, 150, 225]


@pytest.mark.slow
def test_a_synchronous_fleet_of_many_copies_repeats_exactly(cluster):
    weights = []
    for _ in range(2):
        with trained(
            **POINTS, actors=2, max_lag=0, envs_per_actor=256, steps=50_000, learner={"updates": 2}
        ) as training:
            assert training.settings.label_share < 1
            weights.append(training.student().weights)
    np.testing.assert_equal(*weights)
