"""Agents with random weights, in skrl 1 or 2, whichever is installed.

To store a sample of that version: python tests/support/skrl_models.py tests/stored/libraries
"""

import importlib
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces
from parity import STARTS, batches_of, shake

IS_OLD = version("skrl").startswith("1.")
INPUT, SCALER = ("STATES", "state_preprocessor") if IS_OLD else ("OBSERVATIONS", "observation_preprocessor")
# The keys are out of order, and the scaler's clip bites.
SEEN = spaces.Dict([("speed", spaces.Box(-9, 9, (3,))), ("goal", spaces.Box(-30, 30, (2,)))])
TORQUES = spaces.Box(-50, 50, (2,))


def model_config(output="ACTIONS", activations="selu", source=INPUT):
    return {
        "network": [{"name": "net", "input": source, "layers": [6, 5], "activations": activations}],
        "output": output,
    }


def instantiated(kind, actions, config=None, **more):
    from skrl.utils.model_instantiators import torch as instantiators

    make = getattr(instantiators, f"{kind}_model")
    more |= {} if IS_OLD else {"state_space": spaces.flatten_space(SEEN)}
    model = make(
        observation_space=spaces.flatten_space(SEEN), action_space=actions, device="cpu", **(config or {}), **more
    )
    for role in more.get("roles", ["policy"]):  # Its layers are lazy.
        model.compute(dict.fromkeys(("observations", "states"), torch.zeros(1, 5)), role)
    return model


def shared_model(actions):
    parts = {"structure": ["GaussianMixin", "DeterministicMixin"], "roles": ["policy", "value"]}
    return instantiated("shared", actions, **parts, parameters=[model_config(), model_config("ONE")])


def recurrent_model(actions):
    """Return a model of one's own class, as skrl's examples with memory are."""
    from skrl.models.torch import GaussianMixin, Model

    class Policy(GaussianMixin, Model):
        def __init__(self):
            Model.__init__(self, observation_space=SEEN, action_space=actions, device="cpu")
            GaussianMixin.__init__(self)
            self.lstm, self.state = torch.nn.LSTM(5, 4, 2), (torch.zeros(2, 3, 4), torch.zeros(2, 3, 4))
            self.hidden, self.mean = torch.nn.Linear(4, 6), torch.nn.Linear(6, 2, bias=False)
            self.log_std_parameter = torch.nn.Parameter(torch.zeros(2))

        def compute(self, inputs, role=""):
            features, self.state = self.lstm(inputs[INPUT.lower()][None], self.state)
            mean = self.mean(torch.nn.functional.selu(self.hidden(features[0])))
            return (mean, self.log_std_parameter, {}) if IS_OLD else (mean, {"log_std": self.log_std_parameter})

    return Policy()


def agent_of(algorithm, models, actions, scalers=(SCALER,), **experiment):
    from skrl.resources.preprocessors.torch import RunningStandardScaler

    kind = getattr(importlib.import_module(f"skrl.agents.torch.{algorithm.lower()}"), algorithm)
    config = {"experiment": experiment} if experiment else {}
    for name in scalers:
        config |= {name: RunningStandardScaler, f"{name}_kwargs": {"size": SEEN, "device": "cpu"}}
    torch.manual_seed(0)
    agent = kind(models=models, observation_space=SEEN, action_space=actions, device="cpu", cfg=config)
    for name in scalers:
        agent.checkpoint_modules[name](1 + 4 * torch.randn(50, 5), train=True)
    shake(*{id(model): model for model in models.values()}.values())
    return agent


def library_actions(agent):
    """Play the episodes with the mean action or the best choice, as skrl's own evaluation does."""
    from skrl.utils.spaces.torch import flatten_tensorized_space, tensorize_space

    role = "policy" if "policy" in agent.models else "q_network"
    model, actions = agent.models[role], []
    for batch, starts in zip(batches_of(SEEN), STARTS, strict=True):
        for part in getattr(model, "state", ()):
            part[:, starts] = 0
        seen = flatten_tensorized_space(tensorize_space(SEEN, batch, device="cpu"))
        with torch.no_grad():
            inputs = {INPUT.lower(): getattr(agent, f"_{SCALER}")(seen)}
            if not IS_OLD:
                inputs["states"] = agent._state_preprocessor(seen)
            given, *_, more = model.act(inputs, role=role)
        given = more.get("mean_actions", more.get("net_output", given))
        actions.append((given.argmax(1) if isinstance(model.action_space, spaces.Discrete) else given).numpy())
    return np.array(actions)


if __name__ == "__main__":
    shared, path = shared_model(TORQUES), Path(sys.argv[1], f"skrl-{version('skrl')}-shared.pt")
    (agent := agent_of("PPO", {"policy": shared, "value": shared}, TORQUES)).save(str(path))
    np.save(path.with_suffix(".npy"), library_actions(agent))
