"""Score students with and without memory on POPGym, as shares of the way from random play to the teacher."""

import sys

import gymnasium
import numpy as np

from benchmarks.common import show, training_of

SEEDS, EPISODES = range(3), 50
TEACHERS = {"CartPole": "Balance", "Pendulum": "SwingUp"}


def random_return(name: str) -> float:
    env, total = gymnasium.make(name, disable_env_checker=True), 0.0
    env.action_space.seed(0)
    for episode in range(EPISODES):
        env.reset(seed=episode)
        ended = False
        while not ended:
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            total, ended = total + reward, terminated or truncated
    return total / EPISODES


def share_of(words: str, floor: float) -> float:
    with training_of(words) as training:
        while not training.done:
            training.run_round()
        scores = training.evaluate("test", EPISODES)
    return (scores["student"]["return"] - floor) / (scores["expert"]["return"] - floor)


if __name__ == "__main__":
    for task in sys.argv[1:] or TEACHERS:
        name = f"popgym:popgym-PositionOnly{task}Easy-v0"
        words, floor = f"env={name} expert=examples/privileged_teacher.py:{TEACHERS[task]}", random_return(name)
        for memory in ("gru", "null"):
            shares = np.array([share_of(f"{words} student.memory={memory} seed={seed}", floor) for seed in SEEDS])
            show(f"{task}, student.memory={memory}", shares, ".3f")
