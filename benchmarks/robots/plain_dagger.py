"""This is the DAgger loop that a user would write instead of using this package."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

ROUNDS, WIDTH, ASKED_SHARE = 10, 64, 0.2
UPDATES, LAST_UPDATES, BATCH = 350, 2000, 128
Policy = Callable[[np.ndarray], np.ndarray]  # It takes a batch, and gives one.


def train(env: Any, expert: Policy, budget: int, seed: int) -> tuple[Policy, int]:
    """Return the student and the crashes in its training. The expert drives the first round, and acts when asked."""
    torch.manual_seed(seed)
    generator, bounds = np.random.default_rng(seed), env.action_space
    states, answers, crashes, student, network = [], [], 0, expert, None
    for done in range(ROUNDS):
        is_over = True
        while len(states) < budget * (done + 1) // ROUNDS:
            if is_over:
                state, _ = env.reset(seed=int(generator.integers(200_000, 2**31)))
            is_asked = not done or generator.random() < ASKED_SHARE
            action = (expert if is_asked else student)(state[None])[0]
            if is_asked:
                states.append(state)
                answers.append(action)
            state, _, terminated, truncated, info = env.step(action.clip(bounds.low, bounds.high))
            is_over = terminated or truncated
            crashes += bool(terminated and not (info.get("success") or info.get("is_success")))
        if network is None:
            layers = nn.Linear(len(state), WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh()
            network = nn.Sequential(*layers, nn.Linear(WIDTH, len(action)))
        student = _fit(network, np.array(states), np.array(answers), LAST_UPDATES if done == ROUNDS - 1 else UPDATES)
    return lambda rows: student(rows).clip(bounds.low, bounds.high), crashes


def _fit(network: nn.Module, states: np.ndarray, answers: np.ndarray, updates: int) -> Policy:
    (state_mean, state_scale), (mean, scale) = ((each.mean(0), each.std(0) + 1e-3) for each in (states, answers))

    def standardised(rows: np.ndarray) -> torch.Tensor:
        return torch.tensor((rows - state_mean) / state_scale, dtype=torch.float32)

    inputs, targets = standardised(states), torch.tensor((answers - mean) / scale, dtype=torch.float32)
    optimizer = torch.optim.AdamW(network.parameters(), 5e-3, weight_decay=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for rows in torch.randint(len(inputs), (updates, BATCH)):
        optimizer.zero_grad()
        nn.functional.smooth_l1_loss(network(inputs[rows]), targets[rows], beta=0.1).backward()
        optimizer.step()
        schedule.step()
    return lambda rows: network(standardised(rows)).detach().numpy() * scale + mean
