"""The paper's guarantees, on small random MDPs with exact Q, through the product's own gates."""

import numpy as np
import pytest
from gymnasium import spaces
from toys import context_of, decision_of, recipe_of

from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.messages import Decision, PolicySnapshot, Step
from adapmen_ray.methods.adapmen import QGapGate, SurrogateGate
from adapmen_ray.spaces.heads.discrete import softmax

STATES, ACTIONS, H = 6, 3, 8
SEEDS = range(40)
THRESHOLDS = (0.0, 0.02, 0.1, 0.3, 1.0)
# Row h * STATES + s of a batch stands for state s after h steps.
ROWS = np.arange(H * STATES)
ELAPSED = ROWS // STATES


class Problem:
    """A random MDP with rewards in [0, 1], which also acts as its own optimal expert."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.moves = random.dirichlet(np.full(STATES, 0.2), (STATES, ACTIONS))
        self.rewards = random.uniform(size=(STATES, ACTIONS))
        self.first = random.dirichlet(np.ones(STATES))
        values, table = np.zeros(STATES), []
        for _ in range(H):
            table.insert(0, self.rewards + self.moves @ values)
            values = table[0].max(1)
        self.table = np.concatenate(table)
        self.context = context_of(
            self, spaces.Discrete(len(ROWS)), spaces.Discrete(ACTIONS), H, threshold={"horizon": H}
        )

    def act(self, rows):
        return self.table[rows].argmax(1)

    def q(self, rows, actions):
        return self.table[rows, actions]

    def visits(self, policy):
        """For each row, the chance that a deterministic policy is there."""
        shares = [self.first]
        for actions in policy.reshape(H, STATES)[:-1]:
            shares.append(shares[-1] @ self.moves[np.arange(STATES), actions])
        return np.concatenate(shares)

    def loss(self, policy):
        """J(expert) - J(policy)."""
        expert, other = (self.visits(each) @ self.rewards[ROWS % STATES, each] for each in (self.act(ROWS), policy))
        return expert - other

    def gated(self, gate, student, p):
        decision = decision_of(gate, Step(ROWS, {}, 50.0 * np.eye(ACTIONS)[student], student, ELAPSED, p))
        return np.where(decision.takeovers, decision.expert_actions, student), decision

    def random_student(self):
        return self.random.integers(ACTIONS, size=len(ROWS))

    def surrogate(self):
        return SurrogateGate(self.context)


class FlippedGate(QGapGate):
    def decide(self, step):
        expert_actions, gaps, *_ = super().decide(step)
        return Decision(expert_actions, -gaps, -gaps > step.p)


def assert_safe(problem, gate):
    student = problem.random_student()
    for p in THRESHOLDS:
        assert problem.loss(problem.gated(gate, student, p)[0]) <= p * H + 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_the_gated_policy_loses_at_most_p_times_h(seed):
    problem = Problem(seed)
    assert_safe(problem, QGapGate(problem.context))
    assert_safe(problem, problem.surrogate())


@pytest.mark.parametrize("seed", SEEDS)
def test_a_gate_with_its_sign_flipped_is_not_safe(seed):
    problem = Problem(seed)
    with pytest.raises(AssertionError):
        assert_safe(problem, FlippedGate(problem.context))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("unlearned", [0.0, 0.05, 0.5])
def test_theorem_1_bounds_the_student_after_learning(seed, unlearned):
    problem = Problem(seed)
    before = problem.random_student()
    for p in THRESHOLDS:
        teaching, decision = problem.gated(QGapGate(problem.context), before, p)
        # The student changes only where it was given labels, and gets some of those wrong.
        after = np.where(problem.random.uniform(size=len(ROWS)) < unlearned, before, teaching)
        buffer = problem.visits(teaching) * decision.takeovers
        delta = buffer.sum() / H
        epsilon = buffer @ (after != teaching) / buffer.sum() if delta else 0
        assert problem.loss(after) <= p * H + delta * epsilon * H**2 + 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_the_surrogate_bounds_the_q_gap_of_a_stochastic_student(seed):
    problem = Problem(seed)
    logits = 3 * problem.random.normal(size=(len(ROWS), ACTIONS))
    gaps = problem.table.max(1) - (softmax(logits) * problem.table).sum(1)
    surrogate = decision_of(problem.surrogate(), Step(ROWS, {}, logits, logits.argmax(1), ELAPSED, 0)).gaps
    assert (gaps <= surrogate + 1e-9).all()
    # The statement's H - h would be 0 on the last step, where the gap is not.
    assert (gaps[ELAPSED == H - 1] > 0).any()


class Dial:
    """The same problem with a continuous action, which is rounded to the nearest of its choices."""

    space = spaces.Box(0, ACTIONS - 1, (1,))

    def __init__(self, problem):
        self._problem = problem

    def act(self, rows):
        return self._problem.act(rows)[:, None]

    def q(self, rows, actions):
        return self._problem.q(rows, choices_at(actions))


def choices_at(actions):
    return actions[:, 0].round().astype(int)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("slope", [0.01, 0.3, 5])
@pytest.mark.parametrize(
    ("threshold", "most_loss"),
    [({}, lambda p, slope: slope * p / (1 - p)), ({"caution": 0}, lambda p, slope: p)],
    ids=["cautious", "floored"],
)
def test_the_default_gates_on_continuous_actions_bound_the_loss_of_each_step(seed, slope, threshold, most_loss):
    problem, seen = Problem(seed), spaces.Discrete(len(ROWS))
    gate = recipe_of(seen, Dial.space, threshold=threshold).method().gate
    gate = gate(context_of(Dial(problem), seen, Dial.space, H, threshold=threshold))
    features = problem.random.normal(size=(len(ROWS), 4))
    gate.receive(PolicySnapshot(1, 0, (), {}, Novelty.fit(features[:10], 10) | {"slope": slope}))
    student = problem.random.uniform(0, ACTIONS - 1, (len(ROWS), 1)).astype(np.float32)
    for p in (0.0, 0.02, 0.1, 0.3, 0.6, 0.9):
        decision = decision_of(gate, Step(ROWS, {}, student, student, ELAPSED, p, features=features))
        policy = np.where(decision.takeovers, problem.act(ROWS), choices_at(student))
        assert (problem.table.max(1) - problem.q(ROWS, policy)).max() <= most_loss(p, slope) + 1e-9
        assert problem.loss(policy) <= most_loss(p, slope) * H + 1e-9
