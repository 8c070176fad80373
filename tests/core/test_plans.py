"""A plan's later actions drive, its predictions become labels, and it is dropped when the real state leaves it."""

import shutil

import faulty
import numpy as np
import planning
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import read_labels, trained

from adapmen_ray import AdapMenError, Plan, load_student
from adapmen_ray.core.expert import Query
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

REACH = {"env": "faulty:Reach", "learner.updates": 2, "steps": 600}


@pytest.fixture(autouse=True)
def no_calls_yet():
    faulty.prepare()


def run(folder, expert, **values):
    with trained(folder, **{"expert": f"planning:{expert}", "query_budget": 12, **REACH, **values}) as training:
        summary = training.finish()
    assert summary["expert_queries"] == len(faulty.calls())
    return summary, read_labels(folder)


def read_derived(folder):
    table = pq.read_table(folder / "derived-labels").to_pydict()
    return {name: np.array(values) for name, values in table.items()}


def errors_of(rows):
    return np.abs(rows["action"] - planning.right(rows["observation"][:, -2:])).max(1)


@pytest.mark.parametrize("values", [{}, {"envs_per_actor": 3}, {"method": "bc"}, {"student.memory": 2}], ids=str)
def test_actions_alone_drive_and_label_the_states_that_they_meet(tmp_path, values):
    summary, labels = run(tmp_path, "actions_alone", threshold={"rule": "fixed", "p": 0}, **values)
    assert summary["expert_queries"] == 12 and 60 < summary["labels"] <= 12 * planning.LENGTH / 2
    assert errors_of(labels).max() < 1e-5
    assert summary["derived_labels"] == 0 and not (tmp_path / "derived-labels").exists()


@pytest.mark.parametrize(("plan_steps", "queries"), [(1, 600), (5, 120), (None, 72), (100, 48)])
def test_plan_steps_limits_how_long_a_plan_drives_and_an_episodes_end_drops_it(tmp_path, plan_steps, queries):
    summary, labels = run(tmp_path, "actions_alone", method="bc", query_budget=None, plan_steps=plan_steps)
    assert (summary["expert_queries"], summary["labels"]) == (queries, 600) and errors_of(labels).max() < 1e-5


@pytest.mark.parametrize(
    ("expert", "values", "rows"),
    [
        ("with_states", {}, 9),
        ("with_gains", {}, 89),
        ("with_gains", {"ask": "later"}, 89),
        ("with_gains", {"method": "dagger"}, 89),
        ("with_gains", {"learner.buffer_size": 840, "steps": 400}, 36),
        ("by_name", {"env": "planning:NamedReach"}, 89),
    ],
    ids=str,
)
def test_predictions_are_right_labels_in_a_folder_of_their_own(tmp_path, expert, values, rows):
    summary, labels = run(tmp_path, expert, **values)
    derived = read_derived(tmp_path)
    assert summary["derived_labels"] == len(derived["action"]) == 12 * rows
    assert errors_of(derived).max() < 1e-5 and np.abs(derived["observation"]).max() <= 2
    assert summary["labels"] == len(labels["step"]) >= 12 and np.isfinite(labels["reward"]).all()
    assert errors_of(labels).max() < (0.05 if expert == "with_states" else 1e-5)
    if expert == "by_name":
        assert (derived["observation"][:, :2] == [0, 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("values", [{}, {"actors": 2}, {"expert_actors": 2}], ids=str)
def test_a_batch_may_mix_plans_and_actions_and_a_q_gates_them(cluster, tmp_path, values):
    summary, labels = run(tmp_path, "Mixed", envs_per_actor=4, query_budget=40, **values)
    assert (summary["gate"], summary["expert_queries"]) == ("q", 40) and summary["labels"] > 80
    assert max(errors_of(labels).max(), errors_of(read_derived(tmp_path)).max()) < 1e-5
    assert (labels["gap"] > 0).mean() > 0.9


def test_a_plan_from_a_wrong_model_is_dropped_when_the_state_leaves_it(tmp_path):
    summary, labels = run(tmp_path, "with_a_wrong_model")
    assert summary["labels"] < 24 and errors_of(labels).max() < 0.05
    assert errors_of(read_derived(tmp_path)).max() < 1e-5


def test_predictions_that_do_not_start_at_the_present_are_not_used(tmp_path, caplog):
    summary, labels = run(tmp_path, "in_other_units")
    assert summary["derived_labels"] == 0 and errors_of(labels).max() < 1e-5
    assert "only its actions are used" in caplog.text


def test_the_current_plan_acts_for_a_failed_query(tmp_path):
    values = {"method": "bc", "query_budget": None, "plan_steps": 3, "expert_failures": 1}
    summary, labels = run(tmp_path, "fails_within_an_episode", **values)
    assert summary["labels"] + summary["failed_queries"] == 600 and errors_of(labels).max() < 1e-5
    assert summary["takeovers"] > summary["labels"] + 0.7 * summary["failed_queries"]


def test_the_rounds_on_disk_lead_to_the_same_student(adapmen, tmp_path):
    run(tmp_path / "run", "with_gains")
    again = shutil.copytree(tmp_path / "run", tmp_path / "again", ignore=shutil.ignore_patterns("check*", "summary*"))
    assert adapmen("resume", again)[0] == 0
    assert (again / "student.safetensors").read_bytes() == (tmp_path / "run/student.safetensors").read_bytes()


def test_six_plans_with_gains_teach_the_whole_policy(tmp_path):
    run(tmp_path, "with_gains", query_budget=6, **{"learner.updates": 150, "learner.sparsity": 0})
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (100, 2)).astype(np.float32)
    assert np.abs(load_student(tmp_path).act(states) - planning.right(states)).mean() < 0.03


def answer_of(plan, actions=spaces.Box(-1, 1, (2,))):  # noqa: B008
    expert = CheckedExpert(lambda _: plan, Observations(spaces.Box(-9, 9, (3,))), head_for(actions))
    return expert.compute(Query(np.zeros((1, 3), np.float32)))


@given(st.integers(1, 6), st.integers(0, 6), st.sampled_from(["actions", "observations", "gains"]))
def test_a_plan_is_kept_up_to_its_first_nan(length, bad, part):
    parts = {"actions": np.ones((length, 2)), "observations": np.ones((length, 3)), "gains": np.ones((length, 2, 3))}
    parts[part][bad:] = np.nan
    answer = answer_of(Plan(**parts))
    assert answer.given[0] == (bad > 0 or part != "actions")
    if answer.given[0]:
        plan = answer.plans[0]
        assert len(plan.actions) == (min(length, bad) or length) and (plan.observations is None) == (bad == 0)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (Plan(np.zeros((2, 5))), r"actions, with one row for each step, are wrong: it gave shape \(2, 5\)"),
        (Plan(0.5), "not one for each step"),
        (Plan(np.zeros((5, 2)), np.zeros((3, 5))), "5 actions and 3 observations"),
        (Plan(np.zeros((5, 2)), np.zeros((5, 4))), "not like the environment's"),
        (Plan(np.zeros((5, 2)), gains=np.zeros((5, 2, 3))), "without the observations"),
        (Plan(np.zeros((5, 2)), np.zeros((5, 3)), np.zeros((5, 3, 2))), r"\(5, 3, 2\), where \(5, 2, 3\) is needed"),
    ],
)
def test_a_malformed_plan_is_refused_with_its_cause(plan, message):
    with pytest.raises(AdapMenError, match=message):
        answer_of(plan)


@pytest.mark.parametrize("empty", [[], None, np.zeros((0, 2))], ids=str)
def test_an_empty_plan_is_a_failed_query(empty):
    assert not answer_of(Plan(empty)).given[0]


def test_discrete_and_named_actions_can_be_planned():
    assert answer_of(Plan([2, 0, 1]), spaces.Discrete(3)).plans[0].actions.tolist() == [2, 0, 1]
    named = spaces.Dict(grip=spaces.Discrete(2), move=spaces.Box(-1, 1, (1,)))
    for actions in ([{"grip": 1, "move": [0.5]}, {"grip": 0, "move": [-1]}], {"move": [[0.5], [-1]], "grip": [1, 0]}):
        assert answer_of(Plan(actions), named).plans[0].actions.tolist() == [[1, 0.5], [0, -1]]
