"""A cost is treated as a crash is: the expert is asked before it and takes over before it, and students avoid it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import read_labels, same_weights, trained

from adapmen_ray.core.asking import AskWhenNovel
from adapmen_ray.core.messages import Episode
from adapmen_ray.envs.episodes import EpisodeRules, EpisodeTracker, VectorTracker
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.methods.adapmen import AdapMen
from adapmen_ray.runs.student_file import read_student
from adapmen_ray.verdict.costs import has_fewer_costs

TANK = {"env": "controllers:Tank", "expert": "controllers:nearly_full"}


def episodes_with(costs, **more):
    return [Episode(0, 1, cost=float(cost), **more) for cost in costs]


@given(st.lists(st.sampled_from([0, 0.5, 2, None]), max_size=12))
def test_a_cost_begins_on_the_same_steps_alone_and_in_a_batch(costs):
    alone, batch = EpisodeTracker(EpisodeRules(), {}), VectorTracker(1, EpisodeRules(), {})
    for before, cost in zip([0, *costs], costs, strict=False):
        alone.add(0, {} if cost is None else {"cost": cost})
        batch.add(np.zeros(1), {} if cost is None else {"cost": np.array([cost])}, np.ones(1, bool))
        assert alone.cost_has_begun == (batch.new_costs is not None) == bool(cost and not before)


@given(st.integers(0, 12), st.integers(0, 12), st.integers(1, 5))
def test_fewer_costs_are_judged_by_a_sign_test(wins, losses, ties):
    ours, theirs = [0] * wins + [1] * (losses + ties), [1] * wins + [0] * losses + [1] * ties
    wanted = stats.binom.sf(wins - 1, wins + losses, 0.5) <= 0.1
    assert has_fewer_costs(episodes_with(ours), episodes_with(theirs)) == wanted
    assert not has_fewer_costs(episodes_with(ours, failed=True), episodes_with(theirs))


@pytest.mark.slow
def test_the_steps_before_a_cost_are_asked_about_once(tmp_path, monkeypatch):
    shares = []
    for name in ("with", "without"):
        with trained(tmp_path / name, **TANK, steps=3000, query_budget=150):
            labels = read_labels(tmp_path / name)
        assert len(set(zip(labels["episode"], labels["step"], strict=True))) == 150
        shares.append(np.mean((labels["observation"][:, 0] <= 1) & (labels["next_observation"][:, 0] > 1)))
        monkeypatch.setattr(AskWhenNovel, "steps_before_a_cost", ())
    assert shares[0] > shares[1] + 0.015


@pytest.mark.slow
def test_the_expert_takes_over_where_a_cost_has_lately_begun(monkeypatch):
    costs = []
    for _ in ("with", "without"):
        with trained(**TANK, steps=3000) as training:
            costs.append(training.metrics["training_cost"])
        monkeypatch.setattr(AdapMen, "avoids_costs", False)
    assert costs[0] < 0.7 * costs[1]


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "is_kept"), [(1.5, True), (-0.5, False)])
def test_an_earlier_student_is_kept_only_if_it_has_fewer_costs(tmp_path, offset, is_kept):
    with trained(tmp_path, **TANK, steps=1000, query_budget=50, eval={"episodes": 20}) as training:
        training.set_weights({"action_bias": training.student().weights["action_bias"] - 0.5})
        last = training._schedule.snapshot.open()
        earlier = last.weights | {"action_bias": last.weights["action_bias"] + offset}  # More opens the drain.
        training.validation.last_without_costs = ObjectHandle(type(last)(3, 0, last.graph, earlier), False)
        summary = training.finish()
    assert same_weights(read_student(tmp_path).weights, earlier if is_kept else last.weights)
    assert summary.get("kept_round") == (3 if is_kept else None)
    assert ("student is that of round 3" in (tmp_path / "report.html").read_text()) == is_kept
