import numpy as np
import pytest
from gymnasium import spaces

from adapmen_ray import AdapMenError
from adapmen_ray.core.gates import DivergenceGate, FlooredQGapGate, QGapGate
from adapmen_ray.core.messages import Broadcast
from adapmen_ray.core.spaces import Observations, actions_of
from adapmen_ray.experts.teacher import Teacher

OBSERVATIONS = Observations(spaces.Box(-1, 1, (1,)))
BOX, DISCRETE = actions_of(spaces.Box(0, 4, (2,))), actions_of(spaces.Discrete(3))


class Centre:
    def act(self, observations):
        return np.full((len(observations), 2), 2.0)

    def q(self, observations, actions):
        return -actions[:, 0]


def decide(gate, proposed, p=0.0, elapsed=0, outputs=None):
    proposed = np.array(proposed)
    return gate.decide(np.zeros((len(proposed), 1), np.float32), outputs, proposed, np.array(elapsed), p)


def test_the_q_gap_is_signed_and_the_gate_is_strict():
    decision = decide(QGapGate(Teacher(Centre(), OBSERVATIONS, BOX)), [[0.0, 2], [3, 2], [4, 2]], p=1.0)
    assert decision.gaps.tolist() == [-2, 1, 2]
    assert decision.takeovers.tolist() == [False, False, True]


@pytest.mark.parametrize(("slope", "expected"), [(0, [-2, 0, 2]), (1.5, [1.5, 0.75, 2])])
def test_the_floor_catches_a_distant_action_to_which_q_is_blind(slope, expected):
    gate = FlooredQGapGate(Teacher(Centre(), OBSERVATIONS, BOX), BOX)
    gate.receive(Broadcast(1, 0, {}, slope=slope), None)
    assert decide(gate, [[0.0, 2], [2, 3], [4, 2]]).gaps.tolist() == expected
    assert gate.take_slope_sums() == (2, 2.5)


def test_the_continuous_surrogate_is_root_kl_capped_at_one_times_the_steps_left():
    gate = DivergenceGate(Teacher(Centre(), OBSERVATIONS, BOX), BOX, horizon=100, time_limit=500, spread=0.5)
    decision = decide(gate, [[3.0, 2], [3, 2], [4, 4]], elapsed=[0, 499, 0])
    assert decision.gaps == pytest.approx([100 * 0.5**0.5, 0.5**0.5, 100])


def test_the_surrogate_uses_a_distribution_where_the_expert_has_one():
    class Gaussian(Centre):
        def distribution(self, observations):
            return self.act(observations), np.full((len(observations), 2), 4.0)

    class Soft:
        def act(self, observations):
            return [0]

        def distribution(self, observations):
            return [[0.6, 0.4, 0.0]]

    gate = DivergenceGate(Teacher(Gaussian(), OBSERVATIONS, BOX), BOX, 10, None, 1)
    assert decide(gate, [[4.0, 2]]).gaps == pytest.approx([10 * (0.25 / 2) ** 0.5])
    gate = DivergenceGate(Teacher(Soft(), OBSERVATIONS, DISCRETE), DISCRETE, 10, None, 1)
    assert decide(gate, [1], outputs=np.log([[0.2, 0.5, 0.3]])).gaps == pytest.approx([4])


def test_an_expert_may_edit_its_input_and_reuse_its_output():
    answer = np.zeros(2)

    def careless(observation):
        answer[:] = observation[0]
        observation[0] = 9
        return answer

    observations = np.array([[0.25], [0.5]], np.float32)
    assert Teacher(careless, OBSERVATIONS, BOX).act(observations)[:, 0].tolist() == [0.25, 0.5]
    assert observations.ravel().tolist() == [0.25, 0.5]


def test_actions_past_the_bounds_are_clipped():
    assert Teacher(lambda _: [-1, 7], OBSERVATIONS, BOX).act(np.zeros((1, 1))).tolist() == [[0, 4]]


@pytest.mark.parametrize(
    ("actions", "answer"),
    [(DISCRETE, value) for value in (3, -1, 0.5, np.nan, None, "left", [0, 1])]
    + [(BOX, value) for value in ([np.nan, 0], [np.inf, 0], 1.0, [1, 2, 3], (np.zeros(2), None))],
)
def test_an_answer_that_is_no_action_is_refused(actions, answer):
    with pytest.raises(AdapMenError, match="The expert"):
        Teacher(lambda _: answer, OBSERVATIONS, actions).act(np.zeros((1, 1)))


def test_a_q_that_is_not_finite_is_refused():
    expert = Centre()
    expert.q = lambda observations, actions: np.full(len(actions), np.inf)
    with pytest.raises(AdapMenError, match="q gave NaN or infinity"):
        decide(QGapGate(Teacher(expert, OBSERVATIONS, BOX)), [[0.0, 0]])
