"""Whole runs on real Ray actors."""

import contextlib

import numpy as np
import pyarrow.parquet as pq
import pytest
import ray
import torch
from meeting import eventually
from ray import cloudpickle
from toys import guesser, read_labels, same_weights, settings_of, trained

from adapmen_ray import AdapMenError
from adapmen_ray.fleet.placement import ActorNeeds
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.round_length import steps_per_round
from adapmen_ray.fleet.training import Training
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.label_log import LabelLog

CLUSTER = {"num_cpus": 2, "num_gpus": 1}
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cluster")]


def test_two_actors_teach_a_student_and_store_each_label_once(tmp_path):
    values = {"steps": 5000, "learner.updates": 100, "eval": {"episodes": 4, "points": 2}}
    with trained(tmp_path, actors=2, **values) as training:
        summary = training.finish()
    labels, metrics = read_labels(tmp_path), pq.read_table(tmp_path / "metrics.parquet").to_pandas()
    assert summary["student"]["return"] >= 475
    assert summary["env_steps"] == 5000
    assert metrics.updates.iloc[-1] == 2500
    assert set(labels["actor"]) == {0, 1}
    keys = list(zip(labels["actor"], labels["episode"], labels["step"], strict=True))
    assert len(set(keys)) == len(keys) == summary["labels"]
    later = labels["version"] > 0
    assert (labels["gap"][later] > metrics.p.to_numpy()[labels["version"][later] - 1]).all()
    assert pq.read_table(tmp_path / "validation.parquet").num_rows == 2


def test_the_learner_alone_is_given_the_gpu():
    with trained(actors=2, steps=200) as training:
        gpus = [ray.get(actor.handle.__ray_call__.remote(lambda _: ray.get_gpu_ids())) for actor in training._actors]
        assert [len(ids) for ids in gpus] == [0, 0, 1]
    no_cuda = "CPU (it was placed on a GPU, but torch finds no CUDA device)"
    assert training.device.startswith("GPU (") if torch.cuda.is_available() else training.device == no_cuda


def test_rows_never_reach_the_driver_while_it_trains_finishes_and_resumes(tmp_path, monkeypatch):
    def spy(*arguments, **options):
        received.append(len(cloudpickle.dumps(result := get(*arguments, **options))))
        return result

    received, get = [], ray.get
    monkeypatch.setattr(ray, "get", spy)
    for reader in ((LabelLog, "read"), (checkpoints, "read_newest"), (checkpoints, "write")):
        monkeypatch.setattr(*reader, lambda *_: pytest.fail("the driver handled rows"))
    kinds = {"observations": "image"}  # 1,728 bytes a row, which do not compress.
    values = {"env": "Guess-v0", "env_kwargs": kinds, "actors": 2, "store": "queries", "student.hidden": [4]}
    with trained(tmp_path, guesser(**kinds), steps=400, **values) as training:
        training.finish()
    (tmp_path / "checkpoint.safetensors").unlink()  # So that rounds are learnt again from their files.
    job = make_job(settings_of(steps=600, **values), expert=guesser(**kinds))
    with contextlib.closing(Training(job, tmp_path, resume=True)) as training:
        assert training.run_round()["labels"] > 400
    assert 0 < max(received) < 100 * 1728


def test_synchronous_runs_repeat_exactly_with_no_lag():
    def weights():
        with trained(actors=2, max_lag=0, steps=1000) as training:
            assert (training.metrics["policy_lag"], training.metrics["round"]) == (0, 5)
            return {name: value.copy() for name, value in training.student().weights.items()}

    assert same_weights(weights(), weights())


@pytest.mark.parametrize("max_lag", [1, 3])
def test_actors_sample_ahead_of_a_slow_learner_but_no_further_than_max_lag(max_lag):
    with trained(actors=2, max_lag=max_lag, steps=200, **{"learner.updates": 400}) as training:
        rounds = []
        for _ in range(8):
            # The learner does not wait for a late actor, whose batch may then be older than max_lag.
            ray.get([actor.handle.__ray_ready__.remote() for actor in training._workers.actors])
            rounds.append(training.run_round())
    lags = [metrics["policy_lag"] for metrics in rounds]
    assert max_lag in lags and sum(lag > max_lag for lag in lags) <= 1
    assert rounds[-1]["updates"] == 2 * rounds[-1]["env_steps"]


def test_a_large_fleet_takes_longer_rounds_with_the_same_updates_per_step():
    values = {"actors": 4, "steps": 4000, "round_steps": 40, "learner.updates": 2}
    with contextlib.closing(Training(make_job(settings_of(**values)), needs=ActorNeeds(cpus=0.5))) as training:
        rounds = [training.run_round() for _ in range(21)]
    assert rounds[0]["env_steps"] == 40
    assert rounds[-1]["env_steps"] == pytest.approx(40 + 20 * 80, rel=0.15)
    assert rounds[-1]["updates"] == rounds[-1]["env_steps"] // 20
    assert steps_per_round(settings_of(**values, max_lag=0)) == 40
    assert steps_per_round(settings_of(**values | {"steps": 3999})) == 40


def test_a_slow_actor_gets_less_work_and_the_other_goes_on(tmp_path):
    slow_for_one = {
        "env": "Guess-v0",
        "expert": "toys:first_sign",
        "env_kwargs": {"slow_if_first": str(tmp_path / "x")},
    }
    with trained(tmp_path / "run", actors=2, store="queries", steps=3000, **slow_for_one):
        pass
    slow, quick = sorted(np.bincount(read_labels(tmp_path / "run")["actor"]))
    assert 0 < slow < quick / 4


def test_an_exception_in_an_actor_arrives_with_its_place():
    broken = {"env": "Guess-v0", "expert": "toys:first_sign", "env_kwargs": {"fail_at": 150}}
    message = r"(?s)Rollout actor \d: RuntimeError: the motor burnt out.*toys\.py"
    with pytest.raises(AdapMenError, match=message), trained(actors=2, **broken):
        pass


def test_more_actors_than_cpus_are_refused():
    with pytest.raises(AdapMenError, match=r"needs 3 CPU, but the cluster has 2\. Set actors=2"), trained(actors=3):
        pass


def test_a_stopped_run_frees_its_resources():
    with trained(actors=2, steps=200):
        pass
    eventually(lambda: ray.available_resources().get("CPU") == 2)
