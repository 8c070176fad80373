"""`imitation`'s DAgger on CartPole. It needs its own virtual environment, so it speaks JSON on the standard streams."""

import json
import sys
import tempfile
from time import perf_counter

import datasets
import gymnasium
import numpy as np
import torch
from imitation.algorithms import bc, dagger
from imitation.policies.base import NonTrainablePolicy, NormalizeFeaturesExtractor
from imitation.util import logger
from imitation.util.util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy


class Regulator(NonTrainablePolicy):
    preference = np.zeros(4)

    def _choose_action(self, observation):
        return int(observation @ self.preference > 0)


def scores_500(policy, seeds):
    env = gymnasium.make("CartPole-v1")
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        for _ in range(500):
            observation, _, fell, _, _ = env.step(int(policy.predict(observation, deterministic=True)[0]))
            if fell:
                return False
    return True


def seconds_to_500(seed, episodes, batch_size, epochs, lr, ramp):
    generator, started = np.random.default_rng(seed), perf_counter()
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as scratch:
        env, silent = make_vec_env("CartPole-v1", rng=generator, n_envs=1), logger.configure(scratch, [])
        spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
        policy = ActorCriticPolicy(
            **spaces,
            lr_schedule=lambda _: lr,
            net_arch={"pi": [64, 64], "vf": []},
            activation_fn=torch.nn.ReLU,
            features_extractor_class=NormalizeFeaturesExtractor,
        )
        shared = {"rng": generator, "custom_logger": silent}
        cloning = bc.BC(**spaces, **shared, policy=policy, batch_size=batch_size, optimizer_kwargs={"lr": lr})
        trainer = dagger.SimpleDAggerTrainer(
            **shared,
            venv=env,
            scratch_dir=f"{scratch}/rounds",
            expert_policy=Regulator(**spaces),
            bc_trainer=cloning,
            beta_schedule=dagger.LinearBetaSchedule(ramp),
        )
        options = {"n_epochs": epochs, "progress_bar": False, "log_rollouts_venv": None}
        seconds = 0.0
        while seconds < 60:
            trainer.train(1, rollout_round_min_episodes=1, rollout_round_min_timesteps=200, bc_train_kwargs=options)
            seconds += perf_counter() - started
            if scores_500(policy, episodes):
                break
            started = perf_counter()
    return seconds


if __name__ == "__main__":
    datasets.disable_progress_bar()
    request = json.load(sys.stdin)
    Regulator.preference = np.array(request["preference"])
    seconds_to_500(0, [], **request["settings"][0])  # Lazy imports happen here, off the clock.
    times = [[seconds_to_500(s, request["episodes"], **each) for s in request["seeds"]] for each in request["settings"]]
    print(json.dumps(times))
