"""Our Adam against torch's own."""

import copy
import subprocess
import sys

import pytest
import torch

from adapmen_ray.core.adam import Adam, optimizer_arrays, without_subnormals


def step(network, optimizer, *rate):
    optimizer.zero_grad()
    network(torch.arange(12.0).reshape(4, 3).sin()).square().sum().backward()
    optimizer.step(*rate)


@pytest.mark.parametrize("weight_decay", [0, 0.2])
def test_it_takes_torchs_steps_and_goes_on_from_torchs_state(weight_decay):
    torch.manual_seed(0)
    theirs = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Tanh(), torch.nn.Linear(5, 2))
    weights = list(theirs.parameters())
    groups = [{"params": weights[::2]}, {"params": weights[1::2], "weight_decay": 0}] if weight_decay else weights
    reference = torch.optim.AdamW(groups, 0.01, weight_decay=weight_decay, fused=True)
    step(theirs, reference)
    ours = copy.deepcopy(theirs)
    optimizer = Adam(ours.parameters(), weight_decay)
    optimizer.restore(optimizer_arrays(reference))
    for _ in range(3):
        step(theirs, reference)
        step(ours, optimizer, 0.01)
    assert all(map(torch.equal, ours.parameters(), weights))
    assert optimizer.updates == 4 and optimizer.copied_moments().keys() == optimizer_arrays(reference).keys()


@pytest.mark.slow
def test_a_run_does_not_load_torchs_compiler(tmp_path):
    script = """
import sys
from adapmen_ray.cli.main import main
assert main(["train", "cartpole", "actors=0", "steps=400", "eval.episodes=0", "eval.points=0", "eval.clip=false"]) == 0
assert "torch._dynamo" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_subnormal_numbers_are_dropped_only_within_the_block():
    with without_subnormals():
        with without_subnormals():
            pass
        inside = torch.full((), 1e-30) * 1e-10
    assert inside == 0 < torch.full((), 1e-30) * 1e-10
