from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import settings_of

from adapmen_ray.core.messages import SampleBatch
from adapmen_ray.core.threshold import (
    EXPERT_DRIVES,
    Threshold,
    histogram,
)
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.settings.sections import ThresholdSettings

RULES = ("relative", "lagged", "solved", "held", "fixed")


def batch(values, p):
    values = np.asarray(values, float)
    return SampleBatch(0, len(values), len(values), int((values > p).sum()), histogram(values), {}, [], {})


def after(rounds, error=0.1, **settings):
    threshold = Threshold(ThresholdSettings(**settings), settings.get("p", EXPERT_DRIVES))
    for parts in rounds:
        threshold.observe([batch(part, threshold.p) for part in parts])
        threshold.move_to(threshold.adapted_p(error))
    return threshold


@given(st.integers(0, 1000), st.lists(st.integers(0, 200), max_size=8), st.sampled_from(RULES))
def test_delta_and_p_do_not_depend_on_how_actors_share_the_steps(seed, cuts, rule):
    rounds = np.random.default_rng(seed).normal(1, 2, (7, 200))
    edges = [0, *sorted(cuts), 200]
    whole = after([[values] for values in rounds], rule=rule, p=1)
    split = after([[values[a:b] for a, b in pairwise(edges)][::-1] for values in rounds], rule=rule, p=1)
    assert (split.delta, split.p) == (whole.delta, whole.p)


def test_delta_is_the_fleets_ratio_and_not_a_mean_of_rates():
    threshold = after([[[5.0] * 10, [0.0] * 190]], error=0.2, rule="lagged", p=1, horizon=50)
    assert threshold.delta == 0.05
    assert threshold.p == pytest.approx(0.05 * 0.2 * 50)


def test_delta_forgets_rounds_outside_the_window():
    assert after([[[5.0] * 100], [[5.0] * 100], [[0.0] * 100]], rule="fixed", p=1, window=200).delta == 0.5


@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(1e-3, 1))
def test_the_solved_p_is_where_the_two_sides_cross(seed, unit, error):
    values = np.random.default_rng(seed).exponential(unit, 1000)
    p = after([[values]], error, rule="solved", p=1).p
    assert p / 1.05 <= (values > p / 1.05).mean() * error * 100
    assert p * 1.05 >= (values > p * 1.05).mean() * error * 100


@given(st.integers(0, 1000), st.floats(1e-4, 1e4), st.floats(0.02, 0.9))
def test_the_held_rule_gives_its_delta_in_any_unit(seed, unit, delta):
    values = np.random.default_rng(seed).exponential(unit, 2000)
    assert delta - 0.04 <= (values > after([[values]], rule="held", delta=delta, p=1).p).mean() <= delta


@pytest.mark.parametrize("rule", ["relative", "solved"])
def test_p_stays_under_a_cap_at_which_the_gaps_pile_up(rule):
    assert 90 < after([[[100.0] * 50 + [0.0] * 50]], error=5, rule=rule, p=1).p < 100


def test_holding_delta_never_takes_over_from_a_student_that_is_right():
    assert after([[[-1.0, 0.0] * 50]], rule="held", delta=0.9, p=1).p == 0


@pytest.mark.parametrize("rule", ["lagged", "solved"])
def test_the_expert_drives_until_the_first_p_is_solved(rule):
    assert method_for(settings_of(threshold={"rule": rule})).p_before_learning() == EXPERT_DRIVES
    assert after([[np.linspace(0, 10, 1000)]], rule=rule).p == pytest.approx(5, rel=0.05)


@given(st.integers(0, 1000), st.integers(-4, 4))
def test_the_relative_p_follows_the_unit_of_reward(seed, power):
    values = np.random.default_rng(seed).normal(1, 2, 1000)
    p = after([[values]], rule="relative", p=1).p
    assert after([[values * 10.0**power]], rule="relative", p=1).p == pytest.approx(p * 10.0**power, rel=1e-3)


def test_a_fixed_p_stays():
    assert after([[[9.0]], [[0.0]]], rule="fixed", p=0.7).p == 0.7
