"""Actors that die or hang, on real Ray."""

import contextlib
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow.parquet as pq
import pytest
import ray
from PIL import Image
from toys import always_left, read_labels, same_weights, settings_of, trained

from adapmen_ray import AdapMenError
from adapmen_ray.fleet import shipping
from adapmen_ray.fleet.actors import Actor, ActorLostError
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cluster")]


def signal_to(actor, number):
    os.kill(ray.get(actor.handle.__ray_call__.remote(lambda _: os.getpid())), number)


def test_a_run_outlives_killed_and_hung_actors_and_a_killed_learner(tmp_path):
    settings = settings_of(
        actors=2, steps=5000, actor_timeout=15, eval={"points": 5, "episodes": 2}, **{"learner.lr": 0.01}
    )
    with contextlib.closing(Training(make_job(settings), tmp_path)) as training:
        first, second, learner, evaluator = training._actors
        faults = {2: (first, signal.SIGKILL), 5: (learner, signal.SIGKILL), 8: (evaluator, signal.SIGKILL)}
        faults[12] = second, signal.SIGSTOP
        while not training.done:
            training.run_round()
            if faults and training.metrics["round"] >= min(faults):
                signal_to(*faults.pop(min(faults)))
        signal_to(learner, signal.SIGKILL)
        summary = training.finish()
    labels = read_labels(tmp_path)
    keys = list(zip(labels["actor"], labels["episode"], labels["step"], strict=True))
    assert len(set(keys)) == len(keys) == summary["labels"]
    metrics = pq.read_table(tmp_path / "metrics.parquet")
    assert metrics["round"].to_pylist() == list(range(1, len(metrics) + 1))
    assert (summary["env_steps"], metrics["updates"][-1].as_py(), faults) == (5000, 500, {})
    assert summary["student"]["return"] > 400


def test_the_clip_is_recorded_again_when_its_actor_is_lost(tmp_path):
    with trained(tmp_path, actors=1, steps=400, eval={"points": 0, "episodes": 1, "clip": True}) as training:
        signal_to(training._workers.actors[0], signal.SIGKILL)
        training.finish()
    assert Image.open(tmp_path / "clip.webp").n_frames > 1


def test_a_restarted_learner_has_its_buffer_and_optimiser(tmp_path):
    with trained(tmp_path, actors=1, steps=1000) as training:
        before = training.state()
        signal_to(training._learner.actor, signal.SIGKILL)
        assert same_weights(training.state(), before)


def test_a_fault_that_repeats_ends_the_run():
    with (
        pytest.raises(AdapMenError, match=r"Rollout actor 0 died.*3 times in a row"),
        trained(actors=1, expert="toys:exits"),
    ):
        pass


def test_the_users_files_reach_actors_that_do_not_have_them(tmp_path, monkeypatch):
    (tmp_path / "robot").mkdir()
    sources = {
        "robot/__init__.py": "import gymnasium\ngymnasium.register('Arm-v0', 'robot.arm:Arm')",
        "robot/arm.py": "from toys import Guess\nclass Arm(Guess): pass",
        "my planner.py": "import rules\ndef act(observation): return rules.sign(observation[0])",
        "rules.py": "def sign(value): return 1 if value > 0 else -1",
        "unrelated.py": "",
    }
    for name, source in sources.items():
        (tmp_path / name).write_text(source)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    job = make_job(settings_of(actors=1, env="robot:Arm-v0", expert=f"{tmp_path}/my planner.py:act"))
    assert {str(path.relative_to(tmp_path)) for path in job.code.files} == sources.keys() - {"unrelated.py"}
    assert not shipping.gather(["numpy", "json", "adapmen_ray.envs", "absent"]).files
    tmp_path.rename(tmp_path.with_name("moved"))
    with contextlib.closing(Training(job)) as training:
        assert training.evaluate("test", 1)["expert"]["return"] == 10


def test_data_files_reach_actors_that_do_not_have_them(tmp_path, monkeypatch):
    expert = """from pathlib import Path
UP = int(Path(__file__).with_name("up.txt").read_text())
DOWN = int(open("tables/down.txt").read()) * int(open("signs/" + "a").read())
def act(observation): return UP if observation[0] > 0 else DOWN
"""
    contents = {"code/expert.py": expert, "code/up.txt": "1", "tables/down.txt": "1", "signs/a": "-1", "other.txt": ""}
    for name, content in contents.items():
        (path := tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    monkeypatch.chdir(tmp_path / "mine")
    job = make_job(settings_of(actors=1, env="Guess-v0", expert="code/expert.py:act", files=["signs"]))
    assert {path.name for path in job.code.data} == {"up.txt", "down.txt", "a"}
    with pytest.raises(AdapMenError, match="absent, which does not exist"):
        shipping.gather([], ["absent"])
    (tmp_path / "mine").rename(tmp_path / "moved")
    with contextlib.closing(Training(job)) as training:
        assert training.evaluate("test", 1)["expert"]["return"] == 10


def test_a_hung_learner_is_replaced(tmp_path):
    with contextlib.closing(Training(make_job(settings_of(actors=1, steps=1000)), tmp_path)) as training:
        training.run_round()
        learner = training._learner.actor
        signal_to(learner, signal.SIGSTOP)
        hung, learner.timeout = learner.handle, 3
        training._learner.replace = partial(replace_with_time_to_start, training._learner, training._learner.replace)
        while not training.done:
            training.run_round()
        assert learner.handle is not hung
        assert training.metrics["labels"] == len(read_labels(tmp_path)["step"])


def replace_with_time_to_start(client, replace):
    client.actor.timeout = 60
    replace()


def test_an_actor_that_failed_to_start_says_why_on_every_call():
    actor = Actor("The evaluation actor", "EvaluationActor", {"num_cpus": 0})
    actor.create(int, "no number")
    with pytest.raises(AdapMenError, match="The evaluation actor: ValueError: invalid literal"):
        actor.call(int.bit_length).result()


def test_a_thread_that_waits_for_one_actor_does_not_hold_up_another_thread():
    stuck, free = (Actor("Expert actor", "ExpertActor", {"num_cpus": 0}) for _ in range(2))
    with ThreadPoolExecutor(2) as threads:
        never = threads.submit(stuck.create(time.sleep, 600).result)
        try:
            assert threads.submit(free.create(int).result).result(120) is None
        finally:
            ray.kill(stuck.handle)
    assert isinstance(never.exception(), ActorLostError)


def test_a_kill_for_memory_counts_as_a_loss(monkeypatch):
    def killed(*_, **__):
        raise ray.exceptions.OutOfMemoryError("Task was killed due to the node running low on memory.")

    future = Actor("Rollout actor 0", "RolloutActor", {"num_cpus": 0}).create(int)
    monkeypatch.setattr(ray, "get", killed)
    with pytest.raises(ActorLostError, match="ran low on memory"):
        future.result()


class CountsItsPickling:
    times = 0

    def __call__(self, observation):
        return 0

    def __reduce__(self):
        CountsItsPickling.times += 1
        return partial, (always_left,)


def test_the_expert_is_sent_to_the_object_store_once():
    with trained(None, CountsItsPickling(), actors=2, steps=200, **{"eval.points": 1}):
        assert CountsItsPickling.times == 1
