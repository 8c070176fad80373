"""A budget of queries, in one process."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import guesser, read_labels, settings_of, trained

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.budget.spending import Spending
from adapmen_ray.experts import cost_notice
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.plugins.planner.mpc import SlungLoadPlans
from adapmen_ray.settings.sources import from_words

QUICK = ["steps=1000", "learner.updates=5", "eval.points=0", "eval.episodes=0", "eval.clip=false"]


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 7])
@pytest.mark.parametrize("method", ["adapmen", "adapmen-pi", "dagger", "bc", "random-gate", "thrifty-dagger"])
def test_the_experts_own_count_agrees_and_every_answer_is_stored(tmp_path, counters, method, copies):
    values = {"steps": 2000, "query_budget": 150, "learner.updates": 3, "envs_per_actor": copies}
    with trained(tmp_path, expert="counters:CountingWithQ", method=method, **values) as training:
        summary = training.metrics
    assert counters.queries() == summary["expert_queries"] == len(read_labels(tmp_path)["step"]) <= 150
    assert counters.queries() >= (100 if method == "thrifty-dagger" else 150)
    spent = pq.read_table(tmp_path / "metrics.parquet")["expert_queries"].to_pylist()
    assert (spent[3] == 150) == (method == "bc")


def test_bc_takes_no_step_without_its_expert_and_trains_as_long_as_the_others():
    with trained(method="bc", query_budget=250, steps=2000) as training:
        summary = training.finish()
        assert (summary["env_steps"], summary["takeovers"], training.metrics["updates"]) == (250, 250, 200)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dagger", "random-gate"])
def test_a_baseline_computes_no_answer_only_to_drop_it(tmp_path, counters, method):
    with trained(tmp_path, expert="counters:Counting", method=method, label_budget=400, steps=4000) as training:
        later = pq.read_table(tmp_path / "labels").to_pandas().query("version > 0")
        assert counters.queries() == training.metrics["expert_queries"]
    # The expert drives the first round. The last may overshoot the budget by a few.
    assert 0 <= counters.queries() - 200 - len(later) < 15


def test_given_an_answer_the_gate_decides_who_acts(tmp_path):
    with trained(tmp_path, query_budget=300, steps=2000):
        pass
    labels, p = read_labels(tmp_path), pq.read_table(tmp_path / "metrics.parquet")["p"].to_numpy()
    assert (labels["takeover"] == (labels["gap"] > np.append(-np.inf, p)[labels["version"]])).all()
    assert 0 < labels["takeover"][labels["version"] > 0].mean() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observations", "actions", "module"),
    [
        ("box", "box", None),
        ("image", "discrete", None),
        ("camera", "dict", None),
        ("box", "multi", "plugins:noisy"),
        ("discrete", "binary", None),
    ],
)
def test_every_kind_of_student_learns_under_a_budget(observations, actions, module):
    kinds = {"observations": observations, "actions": actions}
    values = {"env": "Guess-v0", "env_kwargs": kinds, "query_budget": 120, "steps": 1000, "learner.updates": 40}
    with trained(None, guesser(**kinds), student={"module": module}, **values) as training:
        assert training.evaluate("test", 10)["student"]["return"] >= 8
        assert training.metrics["expert_queries"] == 120


def test_an_expert_that_only_reads_the_simulator_is_asked_about_some_copies(counters):
    with trained(expert="counters:ReadsTheSimulator", query_budget=100, envs_per_actor=4) as training:
        assert 90 < counters.queries() == training.metrics["expert_queries"] <= 100


def test_an_expert_with_memory_still_gets_every_row_on_every_step(counters):
    with trained(expert="counters:Remembers", method="dagger", label_budget=50, envs_per_actor=4):
        assert [rows for _, rows in counters.calls()] == [4] * 150


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *(
            (f"query_budget=50 method={name}", "cannot keep to a budget")
            for name in ("ensemble-dagger", "hg-dagger", "valuedice")
        ),
        ("query_budget=50 expert=counters:Remembers", "must see every step"),
        ("query_budget=50 expert=human", "A person cannot"),
        ("ask=later expert=counters:ReadsTheSimulator", "Drop ask=later"),
        ("ask=later method=bc", "Drop ask=later"),
        ("expert_resources.GPU=1", "Set expert_actors=1"),
    ],
)
def test_what_cannot_keep_to_it_says_so_before_any_query(adapmen, tmp_path, counters, words, message):
    code, _, errors = adapmen("train", "cartpole", "expert=counters:Counting", *words.split())
    assert (code, message in errors, counters.queries(), list(tmp_path.glob("runs/*"))) == (1, True, 0, [])


def test_it_lifts_a_presets_label_budget_and_not_the_users(tmp_path):
    def limits(*words):
        settings = make_job(from_words([*words, "query_budget=5000"], RunSettings)).settings
        return settings.store, settings.label_budget, settings.most_queries

    (file := tmp_path / "mine.yaml").write_text("env: CartPole-v1\nexpert: cartpole\nlabel_budget: 2000")
    assert limits("metadrive") == ("queries", None, 5000)
    assert limits("metadrive", "label_budget=2000") == limits(str(file)) == ("queries", 2000, 2000)


@pytest.mark.slow
@pytest.mark.parametrize("with_expert", [True, False])
def test_the_experts_test_episodes_and_clip_are_counted_apart_or_left_out(adapmen, tmp_path, counters, with_expert):
    words = [
        "expert=counters:Counting",
        "query_budget=60",
        "eval.episodes=1",
        "eval.clip=true",
        f"eval.expert={with_expert}",
    ]
    assert adapmen("train", "cartpole", *QUICK, *words, "eval.points=2", "--out", "run")[0] == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert counters.queries() == summary["expert_queries"] + summary["expert_test_queries"]
    assert (summary["expert_test_queries"] >= 500) == (tmp_path / "run/clip.webp").exists() == with_expert
    assert summary["student_action_seconds"] > 0 < summary["expert_action_seconds"]
    assert (summary["student"]["episodes"], summary["expert"]["episodes"]) == (1, with_expert)


def test_the_run_says_early_what_a_slow_expert_will_cost(adapmen, counters, monkeypatch):
    monkeypatch.setattr(cost_notice, "_MEASURING_SECONDS", 0.1)
    monkeypatch.setattr(cost_notice.logger, "warning", lambda _, text: sys.exit(text))
    with pytest.raises(SystemExit, match=r"ms a query, so up to 6,000 take \d+ minutes.*20 test episodes take"):
        adapmen("train", "cartpole", "expert=counters:Slow")
    assert counters.queries() < 10


@pytest.mark.slow
def test_a_killed_run_never_gets_its_last_grant_again(adapmen, tmp_path, counters):
    words = ["cartpole", *QUICK, "expert=counters:Slow", "query_budget=100", "--out", "run"]
    with subprocess.Popen([sys.executable, "-m", "adapmen_ray", "train", *words]) as process:
        while counters.queries() < 40:
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert adapmen("resume", "run")[0] == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["expert_queries"] < counters.queries() <= summary["expert_queries"] + summary["lost_queries"] <= 100
    assert adapmen("resume", "run", "steps=2000", "query_budget=130")[0] == 0
    assert summary["labels"] + 20 < len(read_labels(tmp_path / "run")["step"]) < counters.queries() <= 130


@given(st.integers(1, 500), st.integers(1, 3000), st.booleans(), st.integers(0, 1000))
def test_no_order_of_grants_losses_and_returns_passes_the_budget(budget, steps, at_once, seed):
    ledger, random = Budget(settings_of(query_budget=budget, steps=steps), at_once), np.random.default_rng(seed)
    waiting, issued, used = [], 0, 0
    while issued < steps or waiting:
        if issued < steps and (not waiting or random.random() < 0.6):
            count = int(min(random.integers(1, 200), steps - issued))
            waiting.append(ledger.grant(issued, count, issued + count, is_first_round=not issued))
            issued += count
        else:
            grant = waiting.pop(random.integers(len(waiting)))
            spent = int(random.integers(grant.allowance + 1))
            ledger.settle(grant, None if random.random() < 0.2 else spent)
            used += spent
        assert used + sum(grant.allowance for grant in waiting) <= ledger.spent <= budget


@settings(max_examples=500)
@given(st.integers(1, 500), st.integers(0, 3000), st.integers(1, 4), st.booleans(), st.integers(0, 1000))
def test_the_budget_is_spent_wherever_the_requests_end(budget, spare_steps, actors, is_synchronous, seed):
    """Only firm requests can be relied on, so the others spend anything from nothing to all that they may."""
    steps, random = budget + spare_steps, np.random.default_rng(seed)
    ledger, waiting, issued = Budget(settings_of(query_budget=budget, steps=steps), at_once=False), [], 0
    spending = Spending(settings_of(query_budget=budget, steps=steps, round_steps=9, label_share=1), 1, random)

    def finish_one():
        grant, count = waiting.pop(random.integers(len(waiting)))
        used = 0 if grant.is_firm else random.choice([0, grant.allowance // 3, grant.allowance])
        spending.begin(count, grant)
        for _ in range(count if grant.is_firm else 0):
            spending.asked = used = used + (random.random() < spending.offer(np.ones(1, bool), 1)[1])
        ledger.settle(grant, int(min(used, grant.allowance, count)))

    while issued < steps:
        ends = np.unique(np.minimum(issued + random.integers(1, 300, actors if is_synchronous else 1).cumsum(), steps))
        while waiting and (
            is_synchronous
            or len(waiting) == actors
            or (ledger.is_firm(ends[-1]) and not all(grant.is_firm for grant, _ in waiting))
        ):
            finish_one()
        for end in ends.tolist():
            waiting.append((ledger.grant(issued, end - issued, int(ends[-1]), is_first_round=False), end - issued))
            issued = end
    while waiting:
        finish_one()
    assert ledger.spent == budget


@pytest.mark.slow
@pytest.mark.parametrize("budget", [60, None])
def test_later_answers_are_all_learnt_and_never_executed(tmp_path, counters, budget):
    steps = 600 if budget else 60
    with trained(
        tmp_path, expert="counters:Slow", ask="later", query_budget=budget, steps=steps, eval={"points": 2}
    ) as training:
        summary = training.finish()
    labels, metrics = read_labels(tmp_path), pq.read_table(tmp_path / "metrics.parquet").to_pydict()
    assert counters.queries() == summary["expert_queries"] == len(labels["step"]) == 60
    assert (summary["env_steps"], summary["takeovers"], sum(metrics["seconds_expert"])) == (steps, 0, 0)
    assert (labels["action"] == counters.CartPoleExpert().act(labels["observation"].astype(np.float32))).all()
    assert metrics["updates"][-1] > metrics["updates"][-2]
    assert training.validation.points[-1]["labels"] == 60


@pytest.mark.slow
def test_the_planner_preset_flies_and_teaches(adapmen, tmp_path):
    assert adapmen("train", "planner", *QUICK, "eval.episodes=1", "eval.clip=true", "--out", "run")[0] == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["expert"]["success"], summary["expert_queries"]) == (1, 10)
    assert summary["derived_labels"] > 5000 and (tmp_path / "run/clip.webp").exists()


def test_the_planners_gains_predict_its_answer_about_a_nearby_state():
    planner, state = SlungLoadPlans(), np.array([0.5, -0.4, 0.1, 0.2, 0.1, 0, 0.2, -0.1])
    offset = np.random.default_rng(0).normal(0, 0.03, 8)
    plan, nearby = planner(state), planner(state + offset).actions[0]
    change = nearby - plan.actions[0]
    assert np.linalg.norm(plan.gains[0] @ offset - change) < 0.15 * np.linalg.norm(change)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 5])
def test_after_a_crash_the_steps_before_it_are_asked_about_once(tmp_path, counters, copies):
    values = {"query_budget": 300, "steps": 3000, "learner": {"updates": 1, "lr": 1e-9}, "envs_per_actor": copies}
    with trained(tmp_path, expert="counters:Counting", round_steps=50, **values):
        labels = read_labels(tmp_path)
    keys = list(zip(labels["episode"].tolist(), labels["step"].tolist(), strict=True))
    is_late = np.array(
        [any(e == episode and s > step for e, s in keys[:row]) for row, (episode, step) in enumerate(keys)]
    )
    assert len(set(keys)) == len(keys) == counters.queries() <= 300
    assert is_late.sum() > 20
    assert not labels["takeover"][is_late].any()
    assert (labels["action"] == counters.CartPoleExpert().act(labels["observation"].astype(np.float32))).all()
