"""The learner finds where an expert changes phase, and the student gets close-ups of those places."""

import goals
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import assert_export_agrees, draws_from, load_expert, recipe_of, trained

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.core.phases import Phases, close_ups_for
from adapmen_ray.core.regression_tree import splits_of
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.torch_student import build_network

IN_PHASES = {
    "env": "goals:Reach-v0",
    "expert": "goals:in_phases",
    "query_budget": 400,
    "steps": 2400,
    "learner.updates": 100,
}
seeds = st.integers(0, 10**6)


def grasps(seed, count=400):
    """Return labels of an expert that lifts once input 1 is less than 0.025 above input 3, and descends until then."""
    generator = np.random.default_rng(seed)
    inputs = generator.uniform(-1, 1, (count, 5))
    inputs[:, 1] = inputs[:, 3] + generator.uniform(0, 0.05, count)
    return inputs, np.where(inputs[:, 1:2] - inputs[:, 3:4] < 0.025, 1, -0.6) + 0.05 * inputs[:, :1]


@given(seeds)
def test_a_split_gains_what_it_says_and_no_other_threshold_in_its_column_gains_more(seed):
    generator = np.random.default_rng(seed)
    table, targets = generator.integers(0, 12, (60, 3)).astype(float), generator.normal(size=(60, 2))
    splits = splits_of(table, targets, 4)
    assert len(splits) == 4
    for gain, rows, column, threshold in splits:

        def gain_at(limit, rows=rows, values=table[rows, column]):
            whole, *sides = rows, rows[values <= limit], rows[values > limit]
            if min(map(len, sides)) < 3:
                return 0
            return len(whole) * targets[whole].var(0).sum() - sum(
                len(each) * targets[each].var(0).sum() for each in sides
            )

        assert gain == pytest.approx(gain_at(threshold)) == max(map(gain_at, range(12)))


@given(seeds, st.sampled_from([1e-3, 1, 1e3]))
def test_the_first_close_up_is_the_experts_own_threshold_in_any_unit(seed, unit):
    inputs, actions = grasps(seed)
    signs, centres, radii = close_ups_for(inputs * unit, actions)
    assert signs[0].tolist() == [0, 1, 0, -1, 0]
    assert centres[0] / unit == pytest.approx(0.025, abs=0.001) and 0 < radii[0] / unit < 0.005


@given(seeds)
def test_a_constant_expert_or_constant_inputs_give_no_close_ups(seed):
    generator = np.random.default_rng(seed)
    inputs = generator.normal(size=(300, 8))
    assert close_ups_for(inputs, np.ones((300, 1))) is None
    assert close_ups_for(np.ones((300, 8)), inputs[:, :2]) is None


def test_new_close_ups_leave_the_students_outputs_nearly_as_they_were():
    torch.manual_seed(0)
    network = build_network(Architecture(spaces.Box(-2, 2, (5,)), spaces.Box(-1, 1, (1,)), (16,), phase_inputs=True))
    phases, (inputs, actions) = Phases(5), grasps(0, 480)
    vectors = torch.tensor(inputs).float()

    def outputs_after_a_search_of(count):
        phases.search([network], vectors[:count], actions[:count], count)
        return network({"observation": vectors}).detach()

    untrained = network({"observation": vectors}).detach()
    torch.testing.assert_close(outputs_after_a_search_of(400), untrained)
    network.layers[0].weight.data[:, 5] = 1  # As if it had learnt to rely on the first close-up.
    before = network({"observation": vectors}).detach()
    assert (outputs_after_a_search_of(480) - before).abs().mean() < 0.1 * (untrained - before).abs().mean()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with trained(out := tmp_path_factory.mktemp("runs") / "phases", **IN_PHASES) as training:
        training.finish()
    return out


def on_both_sides_of_the_threshold():
    return [np.float32([place + gap, place]) for place in (-0.5, 0, 0.5) for gap in (-0.12, -0.08, 0.08, 0.12)]


@pytest.mark.slow
def test_the_student_switches_where_its_expert_does_in_every_form(run):
    student, observations = load_student(run), on_both_sides_of_the_threshold()
    actions = student.act(np.array(observations))
    np.testing.assert_array_equal(np.sign(actions), np.sign([goals.in_phases(each) for each in observations]))
    assert_export_agrees(run, observations + draws_from(student.observation_space))
    np.testing.assert_allclose(student.to_torch()(torch.tensor(np.array(observations))).detach(), actions, atol=1e-4)
    as_expert = load_expert(run / "student.safetensors", goals.Reach())
    np.testing.assert_allclose(as_expert.act(np.array(observations)), actions, atol=1e-4)


@pytest.mark.slow
def test_a_student_that_starts_from_another_keeps_its_close_ups(run):
    with trained(**IN_PHASES | {"student.init": str(run), "steps": 200, "query_budget": 50}) as training:
        mixing = training.student().weights["mixing"]
    assert mixing[2:].any()
    np.testing.assert_array_equal(mixing, load_student(run)._model.weights["mixing"])


@pytest.mark.parametrize(
    ("inputs", "values", "wanted"),
    [
        (2, {"query_budget": 100}, True),
        (64, {"query_budget": 100}, True),
        (65, {"query_budget": 100}, False),
        (4, {}, True),
        (4, {"method": "bc", "data": "log.csv"}, False),
        (4, {"query_budget": 100, "student.memory": "gru"}, False),
    ],
)
def test_the_default_is_to_look_for_phases_with_few_inputs_and_an_expert_to_ask(inputs, values, wanted):
    assert recipe_of(spaces.Box(0, 1, (inputs,)), spaces.Discrete(2), **values).architecture.phase_inputs == wanted


def test_close_ups_with_a_memory_are_refused():
    with pytest.raises(AdapMenError, match=r"student\.phase_inputs does not go with"):
        recipe_of(spaces.Box(0, 1, (4,)), spaces.Discrete(2), student={"phase_inputs": True, "memory": 2})
