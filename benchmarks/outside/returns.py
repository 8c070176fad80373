"""Train from the experts that are judged by their return: the do-mpc controller, and models of the RL Zoo."""

from pathlib import Path
from typing import NamedTuple

from adapmen_ray.comparison.results import bootstrap
from benchmarks.common import training_of
from benchmarks.outside.runs import EXPERT, METHODS, Result, Results, Run, print_table, trained, values_of

SEEDS = range(5)
# The environment that a Zoo model was trained on, and the one that takes its place in today's Gymnasium.
_SUCCESSORS = {f"{name}-v3": f"{name}-v4" for name in ("Ant", "HalfCheetah", "Hopper", "Humanoid", "Walker2d")}


class Task(NamedTuple):
    words: str
    budget: int
    episodes: int


class Returns:
    def __init__(self, tasks: dict[str, Task]) -> None:
        self._tasks = tasks

    def runs(self) -> list[Run]:
        tasks = self._tasks.items()
        students = [
            Run(name, method, task.budget, seed) for method in METHODS for name, task in tasks for seed in SEEDS
        ]
        return [Run(name, EXPERT) for name in self._tasks] + students

    def measure(self, run: Run) -> Result:
        task = self._tasks[run.task]
        if run.method != EXPERT:
            return trained(f"{task.words} {run.words()} eval.episodes={task.episodes}")[1]
        with training_of(task.words) as training:
            return {"return": training.evaluate("test", task.episodes)["expert"]["return"]}

    def report(self, results: Results, folder: Path) -> None:
        rows = []
        for name, task in self._tasks.items():
            full = results[Run(name, EXPERT)]["return"]
            rows.append([name, f"{task.budget:,}", f"{full:,.0f}"])
            for method in METHODS:
                mean, low, high = bootstrap(values_of(results, "return", task=name, method=method) / full)
                crashes = values_of(results, "training_crashes", task=name, method=method).mean()
                rows[-1].append(f"{mean:.2f} [{low:.2f}, {high:.2f}] ({crashes:.0f})")
        print("Each cell is the share of the expert's return, with the crashes in training.\n")
        print_table(["Expert", "Queries", "Its return", *METHODS], *rows)


def crane() -> Returns:
    words = "env=examples/do_mpc_crane.py:Crane expert=examples/do_mpc_crane.py:Controller"
    return Returns({"do-mpc": Task(words, 5, 20)})


def zoo(models: list[Path]) -> Returns:
    """Return the suite for these zips. As in the Zoo, the name of each ends with its environment's id."""
    tasks = {}
    for model in models:
        env = "-".join(model.stem.split("-")[-2:])
        name = model.stem if model.stem != env else "-".join(model.resolve().parts[-3:-1])
        tasks[name] = Task(f"env={_SUCCESSORS.get(env, env)} expert={model}", 2000, 50)
    return Returns(tasks)
