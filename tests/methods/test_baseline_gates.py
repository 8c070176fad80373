"""Each baseline's gate alone, on students whose outputs are known."""

import numpy as np
import pytest
from gymnasium import spaces
from toys import context_of, decision_of

from adapmen_ray.core.messages import PolicySnapshot, Step, prefixed
from adapmen_ray.methods.ensemble_dagger import EnsembleGate, ScriptedOperatorGate
from adapmen_ray.methods.thrifty_dagger import ThriftyGate
from adapmen_ray.methods.valuedice import TurnsGate
from adapmen_ray.students.graph import linear

SPACE = spaces.Box(-1, 1, (1,))


def context(method, **baseline):
    """The expert always says 0."""
    return context_of(lambda _: [0.0], SPACE, SPACE, method=method, baseline=baseline)


def decide(gate, observations, actions, elapsed=1):
    observations, actions = (np.array(each, np.float32).reshape(-1, 1) for each in (observations, actions))
    elapsed = np.broadcast_to(elapsed, len(actions))
    return decision_of(
        gate, Step(observations, {"observation": observations}, np.arctanh(actions), actions, elapsed, 1)
    )


def ensemble(**more):
    """Two members act tanh(x) and two -tanh(x). Beside a student at 0, doubt is 0.89 |tanh(x)|."""
    extras = {}
    for index, slope in enumerate((1, 1, -1, -1), 1):
        extras |= prefixed(f"member{index}", {"only.weight": np.full((1, 1), slope), "only.bias": np.zeros(1)})
    return PolicySnapshot(1, 1, (linear("only"),), {}, extras | more)


def test_the_ensemble_gate_takes_over_on_doubt_or_on_distance():
    gate = EnsembleGate(context("ensemble-dagger", doubt=0.2, distance=0.4))
    gate.receive(ensemble())
    decision = decide(gate, np.arctanh([0.1, 0.5, 0, 0]), [0, 0, 0.3, 0.45])
    assert decision.gaps == pytest.approx([0.1 * 0.8**0.5 / 0.2, 0.5 * 0.8**0.5 / 0.2, 0.75, 1.125], rel=1e-4)
    assert decision.takeovers.tolist() == [False, True, False, True]


def thrifty(risk_logit):
    gate = ThriftyGate(context("thrifty-dagger"))
    critic = {
        "mean": np.zeros(1),
        "scale": np.ones(1),
        "layers.0.weight": np.zeros((1, 2)),
        "layers.0.bias": np.array([risk_logit]),
    }
    gate.receive(ensemble(**prefixed("risk", critic), limits=np.array([0.4, 0.5, 0.2])))
    return gate


def test_the_thrifty_gate_asks_from_a_novel_state_until_the_student_agrees_again():
    gate = thrifty(-9.0)
    steps = [(0, 0.3), (0.9, 0.3), (0, 0.3), (0, 0.1), (0, 0.3)]  # The observation, and the student's error.
    assert [decide(gate, *step).takeovers[0] for step in steps] == [False, True, True, True, False]
    assert gate.expert._expert.queries == 3
    decide(gate, 0.9, 0.3)
    assert not decide(gate, 0, 0.3, elapsed=0).takeovers[0]


def test_the_thrifty_gate_asks_in_a_risky_state():
    assert [decide(thrifty(logit), 0, 0).takeovers[0] for logit in (-0.1, 0.1)] == [False, True]


def test_valuedice_takes_turns_at_whole_episodes_and_evens_out_the_steps():
    gate = TurnsGate(context("valuedice"))
    turns = [[decide(gate, 0, 0.5, step).takeovers[0] for step in range(length)] for length in (5, 2, 2, 2, 3)]
    assert [set(episode) for episode in turns] == [{True}, {False}, {False}, {False}, {True}]
    assert gate.expert._expert.queries == 8


@pytest.mark.parametrize(("steps", "deviation"), [(0, 3**-0.5), (1000, 0.1)])
def test_valuedices_student_acts_at_random_and_then_with_noise(steps, deviation):
    snapshot = PolicySnapshot(1, 1, (), {}, {"student_steps": np.array(steps)})
    (gate := TurnsGate(context("valuedice"))).receive(snapshot)
    assert np.tanh(gate.add_exploration(np.zeros((2000, 1)))).std() == pytest.approx(deviation, rel=0.06)


def test_the_scripted_operator_holds_on_until_the_student_is_well_back():
    gate = ScriptedOperatorGate(context("hg-dagger", distance=0.4))
    takeovers = [decide(gate, 0, error).takeovers[0] for error in (0.3, 0.5, 0.3, 0.1, 0.3, 0.5)]
    assert takeovers == [False, True, True, False, False, True]
    assert not decide(gate, 0, 0.3, elapsed=0).takeovers[0]
