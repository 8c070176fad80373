"""Train each method on each task with five seeds, and compare them."""

from pathlib import Path
from time import process_time

from scipy import stats

from benchmarks.outside.runs import EXPERT, Result, Results, Run, print_table, trained, values_of
from benchmarks.robots import plain_dagger
from benchmarks.robots.tasks import Single, Walker

SEEDS, PLAIN = range(5), "plain"
METHODS = ("adapmen", "dagger", PLAIN, "bc")
_QUERIES_WITH_NO_BUDGET = 10_000


class Robots:
    def __init__(self, chosen: dict[str, Single | Walker]) -> None:
        self._tasks = chosen

    def runs(self) -> list[Run]:
        students = [
            Run(name, method, task.budget or 0, seed)
            for method in METHODS
            for name, task in self._tasks.items()
            for seed in SEEDS
        ]
        return [Run(name, EXPERT) for name, task in self._tasks.items() if task.measure == "return"] + students

    def measure(self, run: Run) -> Result:
        task, started = self._tasks[run.task], process_time()
        if run.method == EXPERT:
            return task.score(task.teacher(), "test")
        if run.method == PLAIN:
            teacher, env, budget = task.teacher(), task.open(run.seed), run.budget or _QUERIES_WITH_NO_BUDGET
            policy, crashes = plain_dagger.train(env, teacher, budget, run.seed)
            env.close()
        else:
            student, costs = trained(f"{task.words(run.seed)} {run.words()} {task.validation}")
            policy, crashes = student.act, costs["training_crashes"]
        return {"crashes": crashes, "cpu_seconds": process_time() - started} | task.score(policy, "test")

    def report(self, results: Results, folder: Path) -> None:
        rows, comparisons = [], []
        for name, task in self._tasks.items():
            full = results[Run(name, EXPERT)]["return"] if task.measure == "return" else 1
            scores = {who: values_of(results, task.measure, task=name, method=who) / full for who in METHODS}
            rows.append(
                [
                    name,
                    f"{task.budget or _QUERIES_WITH_NO_BUDGET:,}",
                    task.measure if full == 1 else f"share of {full:.4g}",
                ]
            )
            for who, each in scores.items():
                crashes = values_of(results, "crashes", task=name, method=who).mean()
                rows[-1].append(f"{each.mean():.2f} [{each.min():.2f}, {each.max():.2f}] ({crashes:.0f})")
            for who in METHODS[1:3]:
                low, high = stats.ttest_rel(scores["adapmen"], scores[who]).confidence_interval()
                comparisons.append(f"{name}: adapmen minus {who} lies in [{low:+.2f}, {high:+.2f}].")
        print("A cell has the mean, the lowest and the highest seed, and the crashes in training.\n")
        print_table(["Task", "Queries", "Measure", *METHODS], *rows)
        print(*comparisons, sep="\n")
