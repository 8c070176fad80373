"""A gate may ask in any way, and the expert is still called once about each state."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from adapmen_ray.core.messages import Decision, Step
from adapmen_ray.core.step_expert import StepExpert
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

COPIES, HEAD = 5, head_for(spaces.Discrete(10))
OBSERVATIONS, PROPOSED = np.arange(1, COPIES + 1, dtype=np.float32)[:, None], np.zeros(COPIES, np.int64)
RIGHT, NONE = np.arange(1, COPIES + 1), np.zeros(COPIES, bool)
flags = st.lists(st.booleans(), min_size=COPIES, max_size=COPIES).map(np.array)


class Namer:
    """Its action is the number that it sees."""

    def __init__(self):
        self.seen, self.distributions = [], 0

    def act(self, observations):
        self.seen += observations[:, 0].tolist()
        return observations[:, 0].astype(int)

    def distribution(self, observations):
        self.distributions += 1
        return np.eye(10)[observations[:, 0].astype(int)]


class NamerWithQ(Namer):
    def q(self, observations, actions):
        return -np.abs(observations[:, 0] - actions)


def begun(source, chosen=None, seen=OBSERVATIONS, masks=None, **options):
    expert = StepExpert(CheckedExpert(source, Observations(spaces.Box(0, 9, (1,))), HEAD), HEAD, **options)
    expert.begin(Step(seen, {}, np.zeros((COPIES, 10)), PROPOSED, np.zeros(COPIES), 0, masks=masks, chosen=chosen))
    return expert


@given(st.lists(st.tuples(st.sampled_from(["all", "where", "slice", "gaps", "sliced gaps"]), flags)), st.none() | flags)
def test_any_series_of_calls_asks_once_about_each_row_and_labels_exactly_those(calls, chosen):
    expert = begun(source := NamerWithQ(), chosen)
    allowed, wanted = ~NONE if chosen is None else chosen, NONE
    known = np.where(allowed, RIGHT, PROPOSED)
    for kind, rows in calls:
        rivals = rows * 9
        if kind == "all":
            np.testing.assert_array_equal(expert.act(OBSERVATIONS), known)
        elif kind == "where":
            actions = expert.act_where(OBSERVATIONS, rows, PROPOSED + 7)
            np.testing.assert_array_equal(actions, np.where(rows & allowed, RIGHT, 7))
        elif kind == "slice":
            np.testing.assert_array_equal(expert.act(OBSERVATIONS[rows]), known[rows])
        elif kind == "gaps":
            expected = known, np.abs(RIGHT - rivals) * allowed
            np.testing.assert_array_equal(expert.act_with_gaps(OBSERVATIONS, rivals), expected)
        else:
            expected = known[rows], (np.abs(RIGHT - rivals) * allowed)[rows]
            np.testing.assert_array_equal(expert.act_with_gaps(OBSERVATIONS[rows], rivals[rows]), expected)
        wanted = wanted | (~NONE if kind in ("all", "gaps") else rows)
    answer, *_ = expert.conclude(Decision(PROPOSED, np.zeros(COPIES), NONE))
    labelled = wanted if chosen is None else chosen
    assert sorted(source.seen) == RIGHT[labelled].tolist() == answer.actions[answer.given].tolist()


def test_the_distribution_serves_the_gate_and_the_soft_label_from_one_call():
    expert = begun(source := Namer(), with_shortfalls=True)
    answer = expert.ask(with_distribution=True)
    labels, *_ = expert.conclude(Decision(answer.actions, np.zeros(COPIES), NONE))
    assert (source.distributions, len(source.seen)) == (1, COPIES)
    assert answer.distribution.argmax(1).tolist() == labels.shortfalls.argmin(1).tolist() == RIGHT.tolist()


@pytest.mark.parametrize("chosen", [None, RIGHT > 3])
def test_a_gate_may_ask_about_observations_of_its_own_and_change_the_answer(chosen):
    expert = begun(source := Namer(), chosen)
    actions = expert.act(OBSERVATIONS + 0.5) + 1
    answer, *_ = expert.conclude(Decision(actions, np.zeros(COPIES), NONE))
    rows = ~NONE if chosen is None else chosen
    assert source.seen == (RIGHT[rows] + 0.5).tolist()
    assert answer.actions[answer.given].tolist() == (RIGHT[rows] + 1).tolist()


def test_an_answer_about_a_look_ahead_is_no_label_for_the_real_state():
    expert = begun(Namer(), chosen := RIGHT > 3)
    expert.act(OBSERVATIONS + 1.5)
    actions = expert.act_where(OBSERVATIONS, RIGHT == 5, PROPOSED)
    answer, scores, takeovers = expert.conclude(Decision(actions, np.ones(COPIES), ~NONE))
    assert answer.actions[answer.given].tolist() == [4, 5]
    assert (scores.tolist(), takeovers.tolist()) == (chosen.tolist(), (RIGHT == 5).tolist())


@pytest.mark.parametrize("convert", [torch.tensor, np.ndarray.tolist, lambda batch: batch.astype(np.float64)])
def test_the_same_observations_in_another_type_are_not_asked_about_again(convert):
    expert = begun(source := Namer())
    assert expert.act(OBSERVATIONS).tolist() == expert.act(convert(OBSERVATIONS)).tolist() == source.seen


def test_a_masked_action_is_not_executed_however_the_gate_came_by_it():
    expert = begun(Namer(), masks=np.tile(np.arange(10) != 2, (COPIES, 1)))
    answer, _, takeovers = expert.conclude(Decision(RIGHT, np.ones(COPIES), ~NONE))
    assert answer.given.tolist() == takeovers.tolist() == (RIGHT != 2).tolist()


def test_a_slice_of_copies_that_look_alike_is_taken_as_the_first_ones_with_a_warning(monkeypatch):
    class ReadsTheCopy:
        def start_episode(self, index, env):
            pass

        def act(self, observations, copies):
            return copies + 1

    warnings, alike = [], np.zeros_like(OBSERVATIONS)
    monkeypatch.setattr("adapmen_ray.core.step_expert._warn_of_equal_observations", lambda: warnings.append(1))
    assert (begun(ReadsTheCopy(), seen=alike).act(alike[:2]).tolist(), warnings) == ([1, 2], [1])
