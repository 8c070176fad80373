"""A head with no CPUs, and nodes that come and go. GPUs are logical."""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import ray
import torch
from meeting import eventually
from ray.cluster_utils import Cluster
from toys import read_labels, settings_of, trained

from adapmen_ray import AdapMenError
from adapmen_ray.comparison.resources import bundles_for
from adapmen_ray.fleet import devices, learner_client
from adapmen_ray.fleet.placement import ActorNeeds, place
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training

pytestmark = pytest.mark.slow

SMALL_STORE = {"object_store_memory": 100 * 2**20}


@pytest.fixture(scope="module")
def nodes():
    nodes = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, **SMALL_STORE})
    nodes.add_node(num_cpus=2, resources={"licence": 2}, **SMALL_STORE)
    ray.init(nodes.address)
    yield nodes
    ray.shutdown()
    nodes.shutdown()


@contextlib.contextmanager
def gpu_node(nodes):
    node = nodes.add_node(num_cpus=0, num_gpus=1, **SMALL_STORE)
    yield
    nodes.remove_node(node)
    eventually(lambda: "GPU" not in ray.cluster_resources())


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("adapmen_ray"), "handlers", [caplog.handler])
    return caplog


def held_by(actor):
    return ray.get(actor.handle.__ray_call__.remote(lambda _: ray.get_runtime_context().get_assigned_resources()))


def train_until_on_gpu(training):
    deadline = time.monotonic() + 60
    while "GPU" not in held_by(training._learner.actor):
        assert time.monotonic() < deadline
        training.run_round()


@pytest.mark.parametrize(("share", "of_learner"), [(1, None), (0.5, 0.5)])
def test_a_setting_reserves_a_gpu_for_a_rollout_actor(nodes, share, of_learner):
    settings = settings_of(actors=1, actor_resources={"GPU": share, "CPU": 0})
    with gpu_node(nodes):
        eventually(lambda: ray.available_resources().get("GPU"))
        with contextlib.closing(Training(make_job(settings))) as training:
            assert held_by(training._workers.actors[0]) == {"GPU": share}
            assert held_by(training._learner.actor).get("GPU") == of_learner


def test_the_learner_moves_to_a_gpu_that_joins_and_back_when_its_node_is_lost(nodes, tmp_path, monkeypatch):
    monkeypatch.setattr(learner_client, "GPU_LOOKOUT_SECONDS", 0.1)
    with contextlib.closing(Training(make_job(settings_of(actors=1, steps=10**6)), tmp_path)) as training:
        rounds = [training.run_round()["round"]]
        with gpu_node(nodes):
            train_until_on_gpu(training)
            rounds.append(training.run_round()["round"])
        rounds += [training.run_round()["round"] for _ in range(3)]
        assert "GPU" not in held_by(training._learner.actor)
        assert rounds == sorted(set(rounds))
        training.state()
        assert training.metrics["labels"] == len(read_labels(tmp_path)["step"])


def test_an_actor_outlives_three_nodes_with_no_work_in_between(nodes, warnings):
    def spot_node():
        return nodes.add_node(num_cpus=1, resources={"spot": 1}, **SMALL_STORE)

    node, needs = spot_node(), ActorNeeds(custom={"spot": 1})
    with contextlib.closing(Training(make_job(settings_of(actors=1)), needs=needs)) as training:
        workers = training._workers
        for _ in range(3):
            nodes.remove_node(node)
            eventually(lambda: not ray.cluster_resources().get("spot"))
            call = workers.actors[0].ping()
            while not workers.wait([call])[1]:
                pass
            node = spot_node()
            workers.wait_until_ready()
        assert training.run_round()["round"] == 1
    nodes.remove_node(node)
    assert "Rollout actor 0 was lost with its node" in warnings.text


def test_a_run_takes_the_gpu_as_another_frees_it_and_keeps_its_state_with_no_folder(nodes, monkeypatch, warnings):
    monkeypatch.setattr(learner_client, "GPU_LOOKOUT_SECONDS", 0.1)
    monkeypatch.setattr(learner_client, "PLACING_SECONDS", 1)
    with gpu_node(nodes):
        holder = ray.remote(num_cpus=0, num_gpus=1)(type("Holder", (), {})).remote()
        ray.get(holder.__ray_ready__.remote())
        with trained(actors=1) as training:
            assert "No GPU is free" in warnings.text
            monkeypatch.setattr(learner_client, "PLACING_SECONDS", 60)
            ray.kill(holder)
            train_until_on_gpu(training)
            assert training.state()["added/labels"] >= training.metrics["labels"] > 200
        with trained(actors=1, steps=200) as training:
            assert "GPU" in held_by(training._learner.actor)
    assert torch.cuda.is_available() or "THE GPU IS NOT USED" in warnings.text


def test_a_gpu_that_torch_cannot_use_gets_a_warning_with_the_remedy(monkeypatch):
    def too_old(*_, **__):
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11020).")

    monkeypatch.setattr(devices, "_has_nvidia_device", lambda: True)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch, "ones", too_old)
    device, notes = devices.choose_device("auto", on_ray=False)
    assert device.type == "cpu"
    assert all(words in notes.warning for words in ("too old", "CUDA 13.0", "Update the driver"))
    assert devices.choose_device("cpu", on_ray=False).notes.warning is None


@pytest.mark.parametrize(("actors", "evaluators"), [(1, 1), (2, 0)])
def test_validation_has_the_resources_of_a_runner(nodes, actors, evaluators):
    eventually(lambda: ray.available_resources().get("licence") == 2)
    job = make_job(settings_of(actors=actors, **{"eval.points": 2}))
    with contextlib.closing(Training(job, needs=ActorNeeds(custom={"licence": 1}))) as training:
        while not training.done:
            training.run_round()
        training.validation.wait()
        assert [held_by(actor)["licence"] for actor in training.validation.actors] == [1] * evaluators
        assert len(training.validation.points) == 2


def test_a_run_waits_for_its_fleet(nodes):
    fleet = {"actors": 3, "min_actors": 3, "store": "queries"}
    with (
        pytest.raises(AdapMenError, match=r"Only \d of min_actors=3"),
        trained(actor_timeout=12, **fleet),
    ):
        pass


def test_a_fleet_that_is_too_large_for_its_steps_gets_a_warning(nodes, warnings):
    place(settings_of(actors=64, steps=20_000), ActorNeeds())
    assert "gets only 312 steps" in warnings.text
    assert "Set actors=40," in warnings.text


def test_compare_runs_from_a_head_with_no_cpus_and_shares_a_gpu_on_another_node(nodes, adapmen):
    words = ["compare", "cartpole", "steps=400", "eval.episodes=1", "eval.points=0", "seeds=1", "learner.updates=5"]
    with gpu_node(nodes):
        (bundles,) = bundles_for([settings_of(actors=1)])
        assert bundles[-1] == {"GPU": 0.5}
        with pytest.raises(AdapMenError, match="Set actors=1"):
            bundles_for([settings_of(**{"learner.device": "gpu"})])
        assert adapmen(*words, "methods=dagger,dagger actors=1")[0] == 0


def can_make_namespaces():
    return shutil.which("unshare") and not subprocess.call(["unshare", "--pid", "--fork", "--mount-proc", "true"])


@pytest.mark.skipif(not can_make_namespaces(), reason="Ray's fake autoscaler needs a PID namespace")
def test_the_autoscaler_is_asked_for_a_gpu_and_for_the_fleet():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    alone = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    script = Path(__file__).parents[1] / "support/autoscaled.py"
    output = subprocess.check_output(
        [*alone, sys.executable, script], env=os.environ | {"PATH": path}, text=True, timeout=240
    )
    assert "2 actors ready, and the learner holds 1 GPU" in output
