"""List the tasks with their budgets, and score any policy on episodes that no training has seen."""

import contextlib
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from adapmen_ray.envs.lookup import find_task
from adapmen_ray.envs.tasks import Split, Task
from adapmen_ray.students.inference import open_session
from benchmarks.common import job_of

Policy = Callable[[np.ndarray], np.ndarray]  # It takes a batch, and gives one.
_HERE = "benchmarks.robots"
_COPIES = 16
_WALKERS_SEEDS = {"validation": 10**6, "test": 2 * 10**6}


class Single(NamedTuple):
    """This task has one environment."""

    env: str
    expert: str
    budget: int | None
    episodes: int
    measure: str = "return"

    @property
    def validation(self) -> str:
        """Return the default settings of validation where that can change the student, as it can with costs."""
        return "eval.points=8 eval.episodes=20" if self.measure == "violations" else ""

    def words(self, seed: int) -> str:
        return f"env={self.env} expert={self.expert}"

    def open(self, seed: int) -> Any:
        return _Episodes(find_task(self.env, {}))

    def teacher(self) -> Policy:
        job = job_of(self.words(0))
        with contextlib.closing(job.task.make()) as env:
            return job.expert.load(job.task, env).act

    def score(self, policy: Policy, split: Split) -> dict[str, float]:
        task, rows = find_task(self.env, {}), []
        with contextlib.closing(task.make()) as env:
            for episode in range(self.episodes):
                (observation, _), total, cost, is_over = env.reset(**task.held_out_episode(split, episode)), 0, 0, False
                while not is_over:
                    observation, reward, terminated, truncated, info = env.step(policy(observation[None])[0])
                    total, cost, is_over = total + reward, cost + info.get("cost", 0), terminated or truncated
                rows.append((total, info.get("success", info.get("is_success", False)), cost > 0))
        return dict(zip(("return", "success", "violations"), np.mean(rows, 0).tolist(), strict=True))


class Walker(NamedTuple):
    """This task has the copies of a robot in EnvPool, and a teacher from MuJoCo Playground."""

    robot: str
    expert: Path
    budget: int
    episodes: int
    measure: str = "return"

    validation = ""

    def words(self, seed: int) -> str:
        env = f"env={_HERE}.walkers:make env_kwargs.robot={self.robot} env_kwargs.seed={_COPIES * seed}"
        return f"{env} envs_per_actor={_COPIES} student.keys=[state] expert={self.expert}"

    def _copies(self, count: int, seed: int) -> Any:
        return importlib.import_module(f"{_HERE}.walkers").make(count, self.robot, seed)

    def open(self, seed: int) -> Any:
        return _OneCopy(self._copies(1, _COPIES * seed))

    def teacher(self) -> Policy:
        session = open_session(self.expert.read_bytes())
        name = session.get_inputs()[0].name
        return lambda rows: np.concatenate([session.run(None, {name: np.float32(row[None])})[0] for row in rows])

    def score(self, policy: Policy, split: Split) -> dict[str, float]:
        copies = self._copies(self.episodes, _WALKERS_SEEDS[split])
        states, playing, total = copies.reset()[0]["state"], np.arange(self.episodes, dtype=np.int32), 0.0
        while len(playing):
            observations, rewards, terminated, truncated, _ = copies.step(policy(states), playing)
            goes_on, total = ~(terminated | truncated), total + rewards.sum()
            states, playing = observations["state"][goes_on], playing[goes_on]
        return {"return": float(total / self.episodes)}


class _Episodes(gymnasium.Wrapper):
    """This turns any seed into one of the task's training episodes."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.make())
        self._task = task

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(**self._task.training_episode(seed, 0, 1, 0))


class _OneCopy:
    """This shows the key `state` of one robot, as a single environment would."""

    def __init__(self, pool: Any) -> None:
        self._pool, self.action_space, self.close = pool, pool.single_action_space, pool.close

    def reset(self, seed: int) -> tuple[np.ndarray, dict[str, Any]]:
        return self._pool.reset()[0]["state"][0], {}

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        observations, *outcome, _ = self._pool.step(action[None])
        return observations["state"][0], *(each[0] for each in outcome), {}


def tasks(teachers: Path | None) -> dict[str, Single | Walker]:
    """Return the tasks by name. The walkers need a folder with Playground's go1_policy.onnx and t1_policy.onnx."""
    found: dict[str, Single | Walker] = {
        "quadrotor": Single(f"{_HERE}.quadrotor:Quadrotor", f"{_HERE}.quadrotor:controller", 200, 20),
        "arm": Single(f"{_HERE}.arm:Arm", f"{_HERE}.arm:controller", 300, 50, "success"),
        "arm-unlimited": Single(f"{_HERE}.arm:Arm", f"{_HERE}.arm:controller", None, 50, "success"),
        "cube": Single(f"{_HERE}.cube:Cube", f"{_HERE}.cube:oracle", 1000, 30, "success"),
        "reactor": Single(f"{_HERE}.reactor:Reactor", f"{_HERE}.reactor:FirstAction", 100, 100, "violations"),
        "reactor-plans": Single(f"{_HERE}.reactor:Reactor", f"{_HERE}.reactor:WholePlan", 100, 100, "violations"),
        "metadrive": Single("AdapMen/MetaDrive-v0", "metadrive", 100, 50),
    }
    if teachers:
        found["go1"] = Walker("Go1", teachers / "go1_policy.onnx", 500, 32)
        found["t1"] = Walker("T1", teachers / "t1_policy.onnx", 4000, 32)
    return found
