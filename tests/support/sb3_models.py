"""Small Stable-Baselines3 models with random weights, and spaces for them."""

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, PPO

VECTOR, IMAGE = spaces.Box(-3, 3, (5,)), spaces.Box(0, 255, (40, 44, 3), np.uint8)
CHOICES, TORQUES = spaces.Discrete(3), spaces.Box(np.float32([-2, 0]), np.float32([2, 5]))


def make_model(algorithm, env, policy="MlpPolicy", **options):
    small = {} if algorithm in (PPO, A2C) else {"buffer_size": 10}
    model = algorithm(policy, env, seed=0, **small, **options)
    with torch.no_grad():  # Fresh networks give nearly the same action everywhere, which would hide mistakes.
        for weight in model.policy.parameters():
            weight += torch.randn_like(weight) * 0.7 / (weight[0].numel() ** 0.5 if weight.ndim > 1 else 10)
    return model
