"""Time a gated CartPole rollout against RLlib's runner, which has the same network and neither expert nor gate."""

import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from benchmarks.common import Sampler, gated_sampler, show, steps_per_second

REPEATS, BATCH, STEPS_PER_COPY = 7, 64, 200


def rllib_sampler(copies: int) -> Sampler:
    config = PPOConfig().environment("CartPole-v1", disable_env_checking=True)
    config.env_runners(num_envs_per_env_runner=copies)
    if copies > 1:
        config.env_runners(gym_env_vectorize_mode="vector_entry_point")
    config.rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], fcnet_activation="relu"))
    runner = SingleAgentEnvRunner(config=config)
    return lambda: sum(map(len, runner.sample(num_timesteps=copies * STEPS_PER_COPY, explore=False)))


def our_sampler(copies: int) -> Sampler:
    return gated_sampler(f"cartpole envs_per_actor={copies}", copies * STEPS_PER_COPY)


if __name__ == "__main__":
    samplers = {
        f"{name}, {copies} environment{'s' * (copies > 1)}": make(copies)
        for name, make in (("RLlib", rllib_sampler), ("gated", our_sampler))
        for copies in (1, BATCH)
    }
    _warm_up, *rates = ([steps_per_second(sample, 0.7) for sample in samplers.values()] for _ in range(REPEATS + 1))
    for name, repeats in zip(samplers, np.transpose(rates), strict=True):
        show(name, repeats, ",.0f", " /s")
    rllib, rllib_batch, gated, gated_batch = np.transpose(rates)
    show("gated against RLlib, one environment each", gated / rllib, ".1f", "×")
    show("gated batch against RLlib with one environment", gated_batch / rllib, ".0f", "×")
    show("gated batch against RLlib's batch", gated_batch / rllib_batch, ".1f", "×")
