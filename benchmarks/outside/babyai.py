"""Train on three BabyAI levels from the package's bot, at several budgets."""

import contextlib
import io
from pathlib import Path
from typing import Any

import gymnasium

from benchmarks.outside.runs import EXPERT, METHODS, Result, Results, Run, print_table, trained
from examples.babyai import Bot

LEVELS, BUDGETS = ("GoToLocal", "PickupLoc", "PutNextLocal"), (1000, 5000, 50_000)
TEST_SEEDS = range(10**6, 10**6 + 200)


class BabyAI:
    def runs(self) -> list[Run]:
        students = [Run(level, method, budget) for budget in BUDGETS for method in METHODS for level in LEVELS]
        return [Run(level, EXPERT) for level in LEVELS] + students

    def measure(self, run: Run) -> Result:
        env = f"minigrid:BabyAI-{run.task}-v0"
        with contextlib.redirect_stdout(io.StringIO()):  # A level prints each layout that it rejects.
            if run.method == EXPERT:
                return {"success": success(env, None)}
            student, costs = trained(f"env={env} expert=examples.babyai:Bot {run.words()}")
            return costs | {"success": success(env, student)}

    def report(self, results: Results, folder: Path) -> None:
        def cell(*run: Any) -> str:
            return f"{results[Run(*run)]['success']:.2f}"

        rows = [
            [level, cell(level, EXPERT), f"{budget:,}", *(cell(level, method, budget) for method in METHODS)]
            for level in LEVELS
            for budget in BUDGETS
        ]
        print_table(["Level", "The bot", "Queries", *METHODS], *rows)


def success(name: str, student: Any) -> float:
    """Return the share of test episodes in which the student, or else the bot, earns the mission's reward."""
    successes, bot = 0, Bot()
    with gymnasium.make(name) as env:
        for seed in TEST_SEEDS:
            (observation, _), is_over = env.reset(seed=seed), False
            if not student:
                bot.start_episode(0, env)
            while not is_over:
                action = student(observation) if student else bot.act([observation], [0])[0]
                observation, reward, terminated, truncated, _ = env.step(action)
                is_over = terminated or truncated
                if not student:
                    bot.executed([action], [0])
            successes += float(reward) > 0
    return successes / len(TEST_SEEDS)
