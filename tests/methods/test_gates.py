import numpy as np
import pytest
from gymnasium import spaces
from toys import context_of, decision_of

from adapmen_ray import AdapMenError
from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.messages import PolicySnapshot, Step
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.methods.adapmen import CautiousGate, FlooredQGapGate, QGapGate, SurrogateGate
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

OBSERVATIONS = Observations(spaces.Box(-1, 1, (1,)))
BOX, DISCRETE = head_for(spaces.Box(0, 4, (2,))), head_for(spaces.Discrete(3))


class Centre:
    def act(self, observations):
        return np.full((len(observations), 2), 2.0)

    def q(self, observations, actions):
        return -actions[:, 0]


def decide(gate, proposed, p=0.0, elapsed=0, outputs=None, features=None):
    proposed = np.array(proposed)
    if outputs is None:
        outputs = np.arctanh(BOX.targets(proposed).clip(-0.9999999, 0.9999999))
    observations, elapsed = np.zeros((len(proposed), 1), np.float32), np.broadcast_to(elapsed, len(proposed))
    return decision_of(gate, Step(observations, {}, outputs, proposed, elapsed, p, features=features))


def context(expert, head=BOX, time_limit=None, **threshold):
    return context_of(expert, OBSERVATIONS.space, head.space, time_limit, threshold=threshold)


def test_the_q_gap_is_signed_and_the_gate_is_strict():
    decision = decide(QGapGate(context(Centre())), [[0.0, 2], [3, 2], [4, 2]], p=1.0)
    assert decision.gaps.tolist() == [-2, 1, 2]
    assert decision.takeovers.tolist() == [False, False, True]


@pytest.mark.parametrize(("slope", "expected"), [(0, [-2, 0, 2]), (1.5, [1.5, 0.75, 2])])
def test_the_floor_catches_a_distant_action_to_which_q_is_blind(slope, expected):
    gate = FlooredQGapGate(context(Centre()))
    gate.receive(PolicySnapshot(1, 0, (), {}, {"slope": slope}))
    assert decide(gate, [[0.0, 2], [2, 3], [4, 2]]).gaps.tolist() == expected
    assert gate.take_sums() == {"slope_loss": 2, "slope_distance": 2.5}


def test_the_cautious_gate_bounds_a_huge_q_gap_and_fires_sooner_in_a_novel_state():
    def scores(value_unit, state):
        expert = Centre()
        expert.q = lambda observations, actions: -value_unit * 1e3 * actions[:, 0]
        extras = Novelty.fit(np.array([[1.0, 0]]), 100) | {"slope": value_unit}
        gate = CautiousGate(context(expert))
        gate.receive(PolicySnapshot(1, 0, (), {}, extras))
        return decide(gate, [[2.2, 2], [2, 3]], features=np.float32([state] * 2)).gaps

    assert scores(1, [1, 0]) == pytest.approx(1.2 * np.array([200 / 201, 0.5]))
    assert scores(1e4, [1, 0]) == pytest.approx(scores(1, [1, 0]))
    assert scores(1, [0, 1]) == pytest.approx(2 * np.array([200 / 201, 0.5]), rel=1e-3)


def test_the_continuous_surrogate_is_root_kl_capped_at_one_times_the_steps_left():
    gate = SurrogateGate(context(Centre(), horizon=100, time_limit=500, spread=0.5))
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

    gate = SurrogateGate(context(Gaussian(), horizon=10))
    assert decide(gate, [[4.0, 2]]).gaps == pytest.approx([10 * (0.25 / 2) ** 0.5])
    gate = SurrogateGate(context(Soft(), DISCRETE, horizon=10))
    assert decide(gate, [1], outputs=np.log([[0.2, 0.5, 0.3]])).gaps == pytest.approx([4])


def test_an_expert_may_edit_its_input_and_reuse_its_output():
    answer = np.zeros(2)

    def careless(observation):
        answer[:] = observation[0]
        observation[0] = 9
        return answer

    observations = np.array([[0.25], [0.5]], np.float32)
    assert CheckedExpert(careless, OBSERVATIONS, BOX).act(observations)[:, 0].tolist() == [0.25, 0.5]
    assert observations.ravel().tolist() == [0.25, 0.5]


def test_actions_past_the_bounds_are_clipped():
    assert CheckedExpert(lambda _: [-1, 7], OBSERVATIONS, BOX).act(np.zeros((1, 1))).tolist() == [[0, 4]]


@pytest.mark.parametrize(
    ("actions", "answer"),
    [(DISCRETE, value) for value in (3, -1, 0.5, np.nan, None, "left", [0, 1])]
    + [(BOX, value) for value in ([np.nan, 0], [np.inf, 0], 1.0, [1, 2, 3], (np.zeros(3), None))],
)
def test_an_answer_that_is_no_action_is_refused(actions, answer):
    with pytest.raises(AdapMenError, match="The expert"):
        CheckedExpert(lambda _: answer, OBSERVATIONS, actions).act(np.zeros((1, 1)))


def test_a_q_that_is_not_finite_is_refused():
    expert = Centre()
    expert.q = lambda observations, actions: np.full(len(actions), np.inf)
    with pytest.raises(AdapMenError, match="q gave NaN or infinity"):
        decide(QGapGate(context(expert)), [[0.0, 0]])
