"""Simulate how often a verdict is wrong, and measure what `require.stop` saves."""

import numpy as np

from adapmen_ray.core.messages import Episode
from adapmen_ray.fleet.evaluation.early_stop import LOOKS, RISK_OF_A_LOOK
from adapmen_ray.verdict.requirements import DECISIVE_EPISODES, MET, Trials, judge, verdict_at
from adapmen_ray.verdict.worst import worst_in, worst_of
from benchmarks.common import run_of

RUNS, TRAINING_EPISODES, EXPERT_EPISODES = 2000, 40, 20
# Each kind has a requirement that the student just fails, and the share of its episodes that end in a crash.
KINDS = {
    "Gaussian returns": ("return", 100, 0),
    "Successes": ("success", 0.8, 0),
    **{
        f"{what}, a crash in {rate:.0%}": (name, limit(rate), rate)
        for what, name, limit in (
            ("Returns", "return", lambda rate: 100 - 100 * rate),
            ("A share of the expert's return", "share", lambda rate: 1 - rate),
            ("A cost of 1 for each crash", "info.cost", lambda rate: rate),
        )
        for rate in (0.05, 0.01)
    },
}
STOPPED_RUNS = ("planner query_budget=500 require.return=72", "cartpole query_budget=3000 require.return=450")


def episodes_of(levels: np.ndarray, crash_rate: float, generator: np.random.Generator) -> list[Episode]:
    """Draw episodes whose returns lie near these levels. A crash loses 100, and four episodes in five succeed."""
    crashes, successes = generator.random((2, len(levels))) < [[crash_rate], [0.8]]
    returns = generator.normal(levels, 1) - 100 * crashes
    rows = zip(returns.tolist(), successes.tolist(), crashes.tolist(), strict=True)
    return [
        Episode(total, 1, success, failed=crashed, info_sums={"cost": float(crashed)})
        for total, success, crashed in rows
    ]


def error_rates(kind: str, runs: int, episodes: int | None = None) -> dict[str, float]:
    """Return shares of runs, for a student that is just short of the requirement. `episodes` is `eval.episodes`."""
    generator, (name, truth, crash_rate), rows = np.random.default_rng(0), KINDS[kind], []
    limits = {name: truth + (-1e-9 if name == "info.cost" else 1e-9)}
    counts = np.array([episodes or DECISIVE_EPISODES, (episodes or EXPERT_EPISODES) * (name == "share")])

    def trials_after(seen: dict[str, float], students: int, experts: int) -> Trials:
        levels = generator.normal(100, 5, students)
        student, expert = episodes_of(levels, crash_rate, generator), episodes_of(levels[:experts], 0, generator)
        return Trials(student, expert, worst=worst_of(seen, worst_in(student)))

    for _ in range(runs):
        seen = trials_after({}, TRAINING_EPISODES, 0).worst
        (judged,), stops = judge(limits, trials_after(seen, *counts)), False
        for _ in range(LOOKS):  # At worst, each look is at another student that is just as short of the requirement.
            look = trials_after(seen, *counts * 3 // 2)
            seen, stops = look.worst, stops or verdict_at(RISK_OF_A_LOOK, limits, look) == MET
        rows.append([judged.verdict == MET, stops])
    return dict(zip(("passed", "stopped"), np.mean(rows, 0).tolist(), strict=True))


def main() -> None:
    for kind in KINDS:
        for episodes in (None, 20):
            rates = (f"{name} {rate:.1%}" for name, rate in error_rates(kind, RUNS, episodes).items())
            print(f"{kind}, eval.episodes={episodes}:", ", ".join(rates), flush=True)
    for words in STOPPED_RUNS:
        for seed in range(5):
            summary = run_of(f"{words} require.stop=true eval.episodes=null eval.expert=false seed={seed}").summary
            result = f"{summary['expert_queries']} queries, return {summary['student']['return']:.1f}"
            print(f"{words} seed={seed}: {result}, {summary['verdict']}", flush=True)


if __name__ == "__main__":
    main()
