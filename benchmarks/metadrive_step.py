"""Time a step of the fast simulator against the stock one, on the same episodes."""

from time import perf_counter

import gymnasium
import numpy as np

from adapmen_ray.plugins.metadrive import METADRIVE_ID
from adapmen_ray.plugins.metadrive.idm import IDMExpert
from benchmarks.common import show

SCENARIOS, REPEATS = range(100, 106), 3


def idm_actions() -> list[list[np.ndarray]]:
    episodes = []
    with gymnasium.make(METADRIVE_ID) as env:
        for scenario in SCENARIOS:
            driver, actions, ended = IDMExpert(), [], False
            observation, _ = env.reset(options={"scenario": scenario})
            driver.start_episode(0, env)
            while not ended:
                actions.append(np.clip(driver.act(observation)[0], -1, 1))
                observation, _, terminated, truncated, _ = env.step(actions[-1])
                ended = terminated or truncated
            episodes.append(actions)
    return episodes


def replay(fast: bool, episodes: list[list[np.ndarray]]) -> tuple[float, float, np.ndarray]:
    """Replay the episodes.

    Return the milliseconds for a step and for a reset to a new map, and every step's results.
    """
    stepping, resetting, results = 0.0, 0.0, []
    with gymnasium.make(METADRIVE_ID, fast=fast) as env:
        env.reset(seed=0)
        for scenario, actions in zip(SCENARIOS, episodes, strict=True):
            started = perf_counter()
            env.reset(options={"scenario": scenario})
            ready = perf_counter()
            results += [env.step(action) for action in actions]
            stepping, resetting = stepping + perf_counter() - ready, resetting + ready - started
    numbers = np.array([[*observation, *outcome, *info.values()] for observation, *outcome, info in results], float)
    return 1000 * stepping / len(results), 1000 * resetting / len(episodes), numbers


if __name__ == "__main__":
    episodes, times, difference = idm_actions(), [], 0.0
    for _ in range(REPEATS):
        (*stock, stock_numbers), (*fast, fast_numbers) = replay(False, episodes), replay(True, episodes)
        times.append([stock, fast])
        difference = max(difference, np.abs(stock_numbers - fast_numbers).max())
    for what, (stock, fast) in zip(("step", "reset to a new map"), np.transpose(times), strict=True):
        show(f"{what}, stock", stock, unit=" ms")
        show(f"{what}, fast", fast, unit=" ms")
        show(f"{what}, fast against stock", stock / fast, unit="×")
    print(f"largest difference over {len(fast_numbers):,} steps: {difference:.1e}")
