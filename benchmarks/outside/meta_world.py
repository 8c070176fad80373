"""Train on each of Meta-World's 50 tasks from its scripted expert, and test on the goals of another seed."""

import warnings
from collections.abc import Callable
from pathlib import Path

import gymnasium
import numpy as np
from matplotlib.figure import Figure
from metaworld.policies import ENV_POLICY_MAP
from scipy import stats

from adapmen_ray.runs import plots
from benchmarks.outside.runs import EXPERT, METHODS, Result, Results, Run, print_table, trained, values_of

BUDGET, EPISODES, TEST_SEED = 1000, 50, 1000
TASKS = [name.removesuffix("-v3") for name in ENV_POLICY_MAP]
# The defaults are tuned on these tasks alone, and they get three seeds.
TUNING_TASKS = ("pick-place", "push", "peg-insert-side", "assembly", "basketball", "door-open", "hammer", "stick-push")

warnings.filterwarnings("ignore", module="metaworld|gymnasium")
globals().update({task.replace("-", "_"): ENV_POLICY_MAP[f"{task}-v3"]().get_action for task in TASKS})


class MetaWorld:
    def runs(self) -> list[Run]:
        once = [Run(task, method, BUDGET * (method != EXPERT)) for method in (EXPERT, *METHODS) for task in TASKS]
        return [Run(task, "adapmen", BUDGET, seed) for task in TUNING_TASKS for seed in (1, 2)] + once

    def measure(self, run: Run) -> Result:
        expert = run.task.replace("-", "_")
        if run.method == EXPERT:
            return {"success": success_once(run.task, globals()[expert])}
        env = f"env=metaworld:Meta-World/MT1 env_kwargs.env_name={run.task}-v3 env_kwargs.seed={run.seed}"
        cuts = run.method == "bc"  # It asks on every step, so whole episodes would spend its budget on two goals.
        student, costs = trained(f"{env} expert={__name__}:{expert} {run.words()} cut_episodes={cuts}")
        return costs | {"success": success_once(run.task, student)}

    def report(self, results: Results, folder: Path) -> None:
        scores = {who: values_of(results, "success", method=who, seed=0) for who in (EXPERT, *METHODS)}
        are_short = {who: each < 0.8 * scores[EXPERT] for who, each in scores.items()}
        is_held_out = ~np.isin(TASKS, TUNING_TASKS)
        rows = [
            [who, f"{each.mean():.3f}", f"{each[is_held_out].mean():.3f}", str(are_short[who].sum())]
            for who, each in scores.items()
        ]
        print_table(["Method", "All tasks", "Those not tuned on", "Tasks below 0.8 of the expert"], *rows)
        low, high = stats.ttest_rel(scores["adapmen"], scores["dagger"]).confidence_interval()
        print(f"adapmen leads dagger by {(low + high) / 2:+.3f} [{low:+.3f}, {high:+.3f}], paired by task.")
        tuned = [values_of(results, "success", method="adapmen", task=task) for task in TUNING_TASKS]
        print(f"On the tuning tasks, over three seeds, adapmen has {np.mean(tuned):.3f}.")
        for index in are_short["adapmen"].nonzero()[0]:
            print(f"{TASKS[index]} has {scores['adapmen'][index]:.2f}, and its expert {scores[EXPERT][index]:.2f}.")
        draw(scores, folder / "meta-world.png")


def success_once(task: str, policy: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the share of test episodes with a success on any step. The steps after one cannot change that."""
    successes = 0
    with gymnasium.make("Meta-World/MT1", env_name=f"{task}-v3", seed=TEST_SEED) as env:
        for _ in range(EPISODES):
            (observation, _), is_over = env.reset(), False
            while not is_over:
                observation, _, terminated, truncated, info = env.step(policy(observation.copy()))
                is_over = terminated or truncated or info["success"]
            successes += bool(info["success"])
    return successes / EPISODES


def draw(scores: dict[str, np.ndarray], file: Path) -> None:
    looks = {
        EXPERT: {"marker": "|", "s": 130, "color": "black"},
        "adapmen": {"marker": "o", "s": 34, "color": plots.COLOURS[0]},
        "dagger": {"marker": "x", "s": 26, "color": plots.COLOURS[1]},
        "bc": {"marker": "^", "s": 20, "color": "none", "edgecolors": plots.COLOURS[2]},
    }
    order = np.lexsort((scores["bc"], scores["dagger"], scores["adapmen"]))
    with plots.styled():
        figure = Figure((9.5, 6), layout="constrained")
        for axes, part in zip(figure.subplots(1, 2), np.array_split(order, 2), strict=True):
            handles = [axes.scatter(scores[who][part], range(len(part)), **look) for who, look in looks.items()]
            axes.set_yticks(range(len(part)), [TASKS[index] + " *" * (TASKS[index] in TUNING_TASKS) for index in part])
            axes.set(xlim=(-0.04, 1.04), ylim=(len(part) - 0.4, -0.6), xlabel="share of episodes with a success")
        figure.legend(handles, looks, loc="outside upper center", ncols=len(looks))
        figure.savefig(file, dpi=110)
    print(f"{file} shows every task. A star marks those that were tuned on.")
