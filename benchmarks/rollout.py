"""A gated CartPole rollout against RLlib's runner, which has the same network and neither expert nor gate."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.worker import Worker
from benchmarks.common import job_of, show, training_of

REPEATS, BATCH, STEPS_PER_COPY = 7, 64, 200
Sampler = Callable[[], int]


def rllib_sampler(copies: int) -> Sampler:
    config = PPOConfig().environment("CartPole-v1", disable_env_checking=True)
    config.env_runners(num_envs_per_env_runner=copies)
    if copies > 1:
        config.env_runners(gym_env_vectorize_mode="vector_entry_point")
    config.rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], fcnet_activation="relu"))
    runner = SingleAgentEnvRunner(config=config)
    return lambda: sum(map(len, runner.sample(num_timesteps=copies * STEPS_PER_COPY, explore=False)))


def gated_sampler(copies: int) -> Sampler:
    """With the student and the p of a run's second round, when the gate is at its busiest."""
    with training_of("cartpole") as training:
        p = training.run_round()["p"]
        parcel = Parcel(Broadcast(1, p, training.weights()), on_ray=False)
    worker = Worker(job_of(f"cartpole envs_per_actor={copies}"), 0)
    return lambda: worker.sample(parcel, 1, copies * STEPS_PER_COPY).steps


def steps_per_second(sample: Sampler) -> float:
    steps, started = 0, perf_counter()
    while perf_counter() - started < 0.7:
        steps += sample()
    return steps / (perf_counter() - started)


if __name__ == "__main__":
    samplers = {
        f"{name}, {copies} environment{'s' * (copies > 1)}": make(copies)
        for name, make in (("RLlib", rllib_sampler), ("gated", gated_sampler))
        for copies in (1, BATCH)
    }
    _warm_up, *rates = ([steps_per_second(sample) for sample in samplers.values()] for _ in range(REPEATS + 1))
    for name, repeats in zip(samplers, np.transpose(rates), strict=True):
        show(name, repeats, ",.0f", " /s")
    rllib, rllib_batch, gated, gated_batch = np.transpose(rates)
    show("gated against RLlib, one environment each", gated / rllib, ".1f", "×")
    show("gated batch against RLlib with one environment", gated_batch / rllib, ".0f", "×")
    show("gated batch against RLlib's batch", gated_batch / rllib_batch, ".1f", "×")
