"""A network of your own. The saved student and its ONNX export work without this file.

adapmen train cartpole student.module=examples/own_network.py:ResidualNetwork
"""

from torch import nn

WIDTH = 32


class ResidualNetwork(nn.Module):
    """It gets standardised observations, and gives raw outputs: here one logit for each action."""

    def __init__(self, observation_space, outputs):
        super().__init__()
        self.first = nn.Linear(observation_space.shape[0], WIDTH)
        self.block = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH), nn.GELU(), nn.Linear(WIDTH, WIDTH))
        self.last = nn.Linear(WIDTH, outputs)

    def forward(self, observations):
        features = self.first(observations)
        return self.last(features + self.block(features))
