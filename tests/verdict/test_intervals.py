import math
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from adapmen_ray.core.messages import Episode
from adapmen_ray.verdict import wording
from adapmen_ray.verdict.advice import Evidence, advice_for
from adapmen_ray.verdict.intervals import Interval, mean_interval, rate_interval
from adapmen_ray.verdict.requirements import Trials, fewest_episodes, gap_interval, judge, overall

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks.verdicts import KINDS, error_rates

RETURNS = st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=60)


def episodes(returns, crashes=0, **values):
    return [Episode(float(each), 1, failed=index < crashes, **values) for index, each in enumerate(returns)]


def verdict(limits, *players, **options):
    return overall(judge(limits, Trials(*players, **options)))


@given(st.integers(0, 50), st.integers(0, 300))
def test_a_rate_has_scipys_exact_interval(hits, misses):
    flags = [True] * hits + [False] * (misses + (not hits))
    assert rate_interval(flags)[1:] == pytest.approx(tuple(stats.binomtest(hits, len(flags)).proportion_ci()), abs=1e-8)


@given(RETURNS)
def test_a_mean_has_at_least_the_t_interval_in_any_unit(values):
    ours, reach = (
        mean_interval(values),
        stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / len(values) ** 0.5,
    )
    assert ours.low - 1e-6 <= np.mean(values) - reach and np.mean(values) + reach <= ours.high + 1e-6
    turned = mean_interval(-8 * np.array(values))
    assert (turned.low, turned.high) == pytest.approx((-8 * ours.high, -8 * ours.low), abs=1e-5)


def test_returns_of_two_values_get_the_exact_bound_on_the_side_of_the_rare_one():
    assert mean_interval([0] + [100] * 199).low == pytest.approx(100 * rate_interval([0] + [1] * 199).low)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_student_just_below_a_requirement_is_seldom_passed_or_stopped_at(kind):
    assert max(error_rates(kind, runs=150).values()) <= 0.05


@given(RETURNS, st.floats(0, 1e6))
def test_a_worse_outcome_elsewhere_only_lowers_the_lower_end(values, drop):
    plain, wary = mean_interval(values), mean_interval(values, extremes=[min(values) - drop])
    assert wary.low <= plain.low + 1e-6 and (wary.mean, wary.high) == (plain.mean, plain.high)


@pytest.mark.parametrize("name", ["return", "share"])
def test_a_crash_in_training_is_allowed_for_until_enough_episodes_rule_it_out(name):
    limits, crash = {name: 90 if name == "return" else 0.9}, {"return": -100}
    short, long = episodes([100] * 20), episodes([100] * 400)
    assert verdict(limits, short, short) == verdict(limits, long, short, worst=crash) == "met"
    assert verdict(limits, short, short, worst=crash) == "undecided"


def test_crashes_in_episodes_that_the_expert_did_not_play_leave_a_share_open_until_it_has():
    student, expert = episodes([100] * 380 + [-1000] * 20), episodes([100] * 20)
    (judged,) = judge({"share": 0.9}, Trials(student, expert, worst={"return": -1000}))
    assert (judged.verdict, judged.interval.mean, judged.problem) == ("undecided", 1, None)
    assert judged.episodes_to_decide >= 400
    assert verdict({"share": 0.9}, student, student, worst={"return": -1000}) == "met"


def costs(*sums):
    return [Episode(0, 1, info_sums={"cost": each}) for each in sums]


@pytest.mark.parametrize(
    ("limit", "sums", "worst", "wanted"),
    [
        (0, [0] * 399 + [0.5], {}, "not met"),
        (0, [2], {}, "not met"),
        (0, [0] * 400, {}, "met"),
        (0, [0] * 400, {"info.cost": 1}, "undecided"),
        (0.001, [0] * 3, {}, "undecided"),
        (0.001, [0] * 3, {"info.cost": 1}, "undecided"),
        (5, [0] * 20, {}, "met"),
        (5, [0] * 20, {"info.cost": 100}, "undecided"),
        (0, [-3, 1] * 50, {}, "met"),
    ],
)
def test_a_limit_on_a_cost(limit, sums, worst, wanted):
    assert verdict({"info.cost": limit}, costs(*sums), worst=worst) == wanted


def test_a_success_counts_on_the_last_step_unless_any_step_is_asked_for():
    played = episodes([1] * 50, success=False, success_once=True)
    assert [verdict({name: 0.9}, played) for name in ("success", "success_once")] == ["not met", "met"]


@pytest.mark.parametrize("are_paired", [True, False])
def test_the_interval_of_a_difference_covers_it_and_pairing_narrows_it(are_paired):
    generator, intervals = np.random.default_rng(0), []
    for _ in range(1000):
        levels = generator.normal(0, 50, (2, 20))
        student, expert = levels[[0, 0 if are_paired else 1]] + generator.normal([[97], [100]], 5, (2, 20))
        intervals.append(gap_interval(Trials(episodes(student), episodes(expert), are_paired)))
    _, low, high = np.transpose(intervals)
    assert 0.94 <= np.mean((low <= -3) & (high >= -3)) <= 0.99
    assert (np.mean(high - low) < 10) == are_paired


@pytest.mark.parametrize(("expert", "good", "poor"), [(100, 91, 89), (-100, -109, -111)])
def test_a_share_allows_the_same_shortfall_for_a_negative_return(expert, good, poor):
    noise = np.tile([-0.5, 0.5], 10)
    verdicts = [verdict({"share": 0.9}, episodes(own + noise), episodes(expert + noise)) for own in (good, poor)]
    assert verdicts == ["met", "not met"]


@pytest.mark.parametrize(("name", "limit"), [("crashes", 0.05), ("crashes", 0.01), ("success", 0.9)])
def test_a_flawless_student_is_told_how_many_episodes_decide(name, limit):
    def judged(count):
        return judge({name: limit}, Trials(episodes([1] * count, success=True)))[0]

    fewest = fewest_episodes(name, limit)
    assert [judged(count).verdict for count in (fewest - 1, fewest)] == ["undecided", "met"]
    assert fewest <= judged(20).episodes_to_decide <= 1.1 * fewest


@pytest.mark.parametrize(
    ("limits", "options", "problem"),
    [
        ({"crashes": 0}, {}, "No number of episodes"),
        ({"success": 0.1}, {}, "is_success"),
        ({"share": 0.1}, {}, "expert played no"),
        ({"info.enrgy": 9}, {}, "Did you mean 'energy'"),
        ({"info.broken": 9}, {}, "NaN"),
        ({"return": 0}, {"are_identical": True}, "the same one"),
        ({"crashes": 0.01}, {"available": 100}, "about 370 episodes, and the task has only 100"),
    ],
)
def test_what_the_episodes_cannot_show_is_never_met(limits, options, problem):
    (judged,) = judge(limits, Trials(episodes([1] * 50, info_sums={"energy": 1, "broken": None}), **options))
    assert judged.verdict == "undecided" and problem in judged.problem


def test_one_unmet_requirement_outweighs_the_others():
    played = episodes([1] * 20, crashes=15)
    assert verdict({"return": 0, "crashes": 0.7}, played) == "undecided"
    assert verdict({"return": 2, "crashes": 0.7}, played) == "not met"
    assert verdict({"return": 0}, played[:1]) == "undecided" and verdict({}, played) is None


def curve(*returns):
    return [{"return": each, "return_std": 5, "episodes": 5} for each in returns]


@pytest.mark.parametrize(
    ("run", "wanted"),
    [
        (Evidence(curve=curve(0, 10, 20, 30, 40, 50, 60, 70), has_budget=True), "more-queries"),
        (Evidence(curve=curve(0, 10, 20, 30, 40, 50, 60, 70)), "more-steps"),
        (Evidence(curve=curve(0, 60, 68, 70, 72, 69, 73, 71), has_budget=True), "replay"),
        (Evidence(), "replay"),
        (Evidence({"labels-conflict"}, curve(0, 10, 20, 30, 40, 50, 60, 70)), "show-more"),
        (Evidence(stopped_early=True), "train-on"),
    ],
)
def test_a_student_that_is_behind_gets_only_advice_that_the_run_supports(run, wanted):
    trials = Trials(episodes([70] * 20), episodes([100] * 20))
    assert advice_for([], Interval(-30, -40, -20), trials, run) == wanted
    assert advice_for([], Interval(-8, -30, 14), trials, run) == "more-episodes"


@given(st.integers(1, 99_999), st.integers(1, 100_000))
def test_a_rate_never_rounds_to_all_or_none(hits, misses):
    shown = float(wording.percent(hits / (hits + misses)).rstrip("%"))
    assert 0 < shown < 100 and math.isclose(shown, 100 * hits / (hits + misses), abs_tol=0.51)
