"""Whole runs in one process."""

import json

import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import ThreadpoolController
from toys import assert_export_agrees, draws_from, guesser, read_labels, same_weights, trained

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.experts.shipped.cartpole import CartPoleExpert


@pytest.mark.slow
def test_the_cartpole_student_matches_its_expert_on_few_labels(cartpole_run):
    summary = json.loads((cartpole_run / "summary.json").read_text())
    assert summary["student"]["return"] >= 0.95 * summary["expert"]["return"] == 475
    assert summary["student"]["success"] is None
    assert summary["env_steps"] == summary["expert_queries"] == 6000
    assert summary["labels"] == summary["takeovers"] == len(read_labels(cartpole_run)["action"]) < 1500


@pytest.mark.slow
def test_metrics_reach_tensorboard(cartpole_run):
    metrics = pq.read_table(cartpole_run / "metrics.parquet").to_pandas()
    assert metrics["round"].tolist() == list(range(1, 31))
    events = EventAccumulator(str(cartpole_run / "tensorboard")).Reload()
    assert [event.value for event in events.Scalars("train/labels")] == metrics.labels.tolist()
    assert [event.step for event in events.Scalars("validation/return")] == [2000, 4000, 6000]


@pytest.mark.parametrize("rule", ["lagged", "solved", "relative", "held"])
def test_a_first_p_that_never_fires_comes_down(rule):
    with trained(threshold={"rule": rule, "p": 1e7}) as training:
        assert training.metrics["labels"] > 10


def test_the_lagged_rule_shows_in_the_metrics(tmp_path):
    with trained(tmp_path, steps=2000, threshold={"rule": "lagged"}):
        pass
    metrics = pq.read_table(tmp_path / "metrics.parquet").to_pandas()[1:]
    assert metrics.p.tolist() == pytest.approx((metrics.delta * metrics.epsilon_b * 100).tolist())


@pytest.mark.slow
@pytest.mark.parametrize("actions", ["discrete", "box"])
def test_the_unit_of_q_changes_no_label_by_default(actions):
    class Scaled:
        def __init__(self, unit):
            self.unit, self.answer = unit, guesser(actions=actions)

        def act(self, observations):
            return np.array([self.answer(one) for one in observations])

        def q(self, observations, proposed):
            wrong = np.square(proposed - self.act(observations)).reshape(len(proposed), -1).sum(1)
            return -self.unit * wrong * np.abs(observations[:, 1])

    def labels(unit):
        with trained(None, Scaled(unit), env="Guess-v0", env_kwargs={"actions": actions}, steps=2000) as training:
            return training.metrics["labels"]

    assert 200 < labels(0.01) == labels(1) == labels(100) < 1500


@pytest.mark.slow
def test_a_label_is_the_experts_action_where_the_gap_passed_that_versions_p(cartpole_run):
    labels, metrics = read_labels(cartpole_run), pq.read_table(cartpole_run / "metrics.parquet")
    thresholds = np.append(-np.inf, metrics["p"].to_numpy())
    assert (labels["gap"] > thresholds[labels["version"]]).all()
    assert (labels["action"] == CartPoleExpert().act(labels["observation"].astype(np.float32))).all()


@pytest.mark.parametrize("envs", [1, 8])
def test_every_stored_query_is_one_true_transition(tmp_path, envs):
    # The student is never stopped, so episodes end often. Eight copies use the native vector environment.
    values = {"store": "queries", "threshold": {"rule": "fixed", "p": 1e7}, "learner.start": 10**6}
    with trained(tmp_path, envs_per_actor=envs, **values) as training:
        counts = training.metrics
    labels = read_labels(tmp_path)
    assert counts["takeovers"] == 0
    assert len(set(zip(labels["episode"], labels["step"], strict=True))) == counts["labels"] == counts["env_steps"]
    assert labels["terminated"].sum() == counts["episodes"] > 10
    env = gymnasium.make("CartPole-v1").unwrapped
    for row in range(counts["labels"]):
        env.reset()
        env.state = labels["observation"][row]
        after, _, ended, _, _ = env.step(int(labels["student_action"][row]))
        assert after == pytest.approx(labels["next_observation"][row], abs=1e-4)
        assert ended == labels["terminated"][row]


def test_the_same_seed_gives_the_same_student_and_validation_does_not_disturb_it():
    def weights(**values):
        with trained(**values) as training:
            return training.student().weights

    assert same_weights(weights(seed=1), weights(seed=1, eval={"points": 3, "point_episodes": 1}))
    assert not same_weights(weights(seed=1), weights(seed=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        ("box", "discrete"),
        ("matrix", "box"),
        ("discrete", "unbounded"),
        ("dict", "box"),
        ("image", "discrete"),
        ("box", "multi"),
        ("box", "binary"),
        ("camera", "dict"),
        ("pair", "tuple"),
    ],
)
def test_each_kind_of_space_learns_reloads_and_exports(tmp_path, observations, actions):
    kinds = {"observations": observations, "actions": actions}
    values = {"env": "Guess-v0", "env_kwargs": kinds, "learner.updates": 100, "eval.episodes": 10, "envs_per_actor": 2}
    with trained(tmp_path, guesser(**kinds), **values) as training:
        summary = training.finish()
    assert summary["student"]["return"] >= 0.9 * summary["expert"]["return"] == 9
    assert_export_agrees(tmp_path, draws_from(load_student(tmp_path).observation_space))


def test_a_stateful_expert_is_given_each_copy_at_each_start(tmp_path):
    class Privileged:
        def __init__(self):
            self.envs = {}

        def start_episode(self, index, env):
            self.envs[index] = env.unwrapped

        def act(self, observations):
            return [1 if self.envs[index]._shown[0] > 0 else -1 for index in range(len(observations))]

    with trained(tmp_path, Privileged, env="Guess-v0", envs_per_actor=3, store="queries") as training:
        assert training.evaluate("test", 3)["expert"]["return"] == 10
        training.run_round()
    labels = read_labels(tmp_path)
    assert (labels["action"] == np.sign(labels["observation"][:, 0])).all()


def test_a_fault_keeps_the_labels_so_far_and_a_clean_student(tmp_path):
    faulty = {"env": "Guess-v0", "env_kwargs": {"nan_at": 450}, "store": "queries"}
    with pytest.raises(AdapMenError, match="observation with NaN"), trained(tmp_path, guesser(), **faulty):
        pass
    assert len(read_labels(tmp_path)["action"]) == 450
    assert pq.read_table(tmp_path / "metrics.parquet")["labels"].to_pylist() == [200, 400, 450]
    assert load_student(tmp_path)(np.ones(3)) == 1


def test_a_run_in_this_process_acts_on_one_numpy_thread_and_gives_the_others_back():
    blas, seen = ThreadpoolController().select(user_api="blas"), set()

    def threads():
        return max(library["num_threads"] for library in blas.info() if "numpy" in library["filepath"])

    def expert(observation):
        seen.add(threads())
        return 0

    with blas.limit(limits=2), trained(None, expert, steps=20):
        assert (seen, threads()) == ({1}, 2)
