"""Simulate how often a verdict is wrong, and measure what `require.stop` saves."""

import numpy as np

from adapmen_ray.core.messages import Episode
from adapmen_ray.fleet.early_stop import LOOKS, RISK_OF_A_LOOK
from adapmen_ray.verdict.requirements import MET, Trials, judge, verdict_at
from benchmarks.common import training_of

RUNS, CRASH_RATE = 2000, 0.05
# Each kind of episode, with the requirement that its true mean just fails.
KINDS = {"Gaussian returns": ("return", 100), "Successes": ("success", 0.8), "Returns with crashes": ("return", 95)}
STOPPED_RUNS = (
    "planner query_budget=500 require.return=72 eval.episodes=10",
    "cartpole query_budget=3000 require.return=450 eval.episodes=20",
)


def episodes_of(kind: str, count: int, generator: np.random.Generator) -> list[Episode]:
    """Draw returns around 100 with a deviation of 5. A crash loses 100, and four episodes in five succeed."""
    crashes = (generator.random(count) < CRASH_RATE) & (kind == "Returns with crashes")
    returns, successes = generator.normal(100, 5, count) - 100 * crashes, generator.random(count) < 0.8
    rows = zip(returns.tolist(), successes.tolist(), crashes.tolist(), strict=True)
    return [Episode(total, 1, success, failed=crashed) for total, success, crashed in rows]


def error_rates(kind: str, count: int, runs: int) -> dict[str, float]:
    """Return shares of runs, for a student whose true mean is just below the requirement."""
    generator, (name, truth), rows = np.random.default_rng(count), KINDS[kind], []
    limits = {name: truth + 1e-9}
    for _ in range(runs):
        test = episodes_of(kind, count, generator)
        (judged,) = judge(limits, Trials(test))
        # At worst, each look is at another student that is just as short of the requirement.
        looks = (episodes_of(kind, count * 3 // 2, generator) for _ in range(LOOKS))
        stops = any(verdict_at(RISK_OF_A_LOOK, limits, Trials(each)) == MET for each in looks)
        is_passed, saw_a_crash = judged.verdict == MET, any(each.failed for each in test)
        rows.append([judged.interval.low <= truth <= judged.interval.high, is_passed, is_passed and saw_a_crash, stops])
    return dict(zip(("covered", "passed", "passed with a crash", "stopped"), np.mean(rows, 0).tolist(), strict=True))


def main() -> None:
    for kind in KINDS:
        for count in (20, 50, 200):
            rates = error_rates(kind, count, RUNS)
            print(f"{kind}, {count} episodes:", ", ".join(f"{name} {rate:.1%}" for name, rate in rates.items()))
    for words in STOPPED_RUNS:
        for seed in range(5):
            with training_of(f"{words} require.stop=true eval.expert=false seed={seed}") as training:
                while not training.done:
                    training.run_round()
                summary = training.finish()
            result = f"{summary['expert_queries']} queries, return {summary['student']['return']:.1f}"
            print(f"{words} seed={seed}: {result}, {summary['verdict']}", flush=True)


if __name__ == "__main__":
    main()
