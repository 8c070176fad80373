"""Runners with random weights, in whichever version of rsl_rl is installed.

To store samples of that version: python tests/support/rsl_rl_models.py tests/stored/libraries
"""

import contextlib
import io
import sys
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from parity import COPIES, GROUPS, STARTS, batches_of, shake

VERSION = tuple(int(each) for each in version("rsl-rl-lib").split(".")[:2])


class Variant(NamedTuple):
    since: tuple[int, int]
    groups: tuple[str, ...]  # Version 2 has no groups, and gets these joined.
    activation: str = "elu"
    normalizes: bool = True
    memory: str | None = None
    distribution: str = "Gaussian"
    distils: bool = False


VARIANTS = {
    "mlp": Variant((2, 0), ("privileged", "policy"), "selu"),
    "raw": Variant((2, 0), ("privileged",), "lrelu", normalizes=False),
    "lstm": Variant((2, 0), ("policy",), "tanh", memory="lstm"),
    "gru": Variant((2, 0), ("policy", "privileged"), memory="gru"),
    "teacher": Variant((2, 3), ("privileged",), "relu", distils=True),
    "recurrent-teacher": Variant((2, 3), ("privileged",), memory="gru", distils=True),
    "state-dependent": Variant((3, 1), ("policy",), memory="lstm", distribution="HeteroscedasticGaussian"),
    "beta": Variant((5, 4), ("policy",), distribution="Beta"),
    "squashed": Variant((6, 0), ("policy",), distribution="SquashedGaussian"),
}
AVAILABLE = [name for name, variant in VARIANTS.items() if variant.since <= VERSION]
if VERSION == (3, 0):  # Its recurrent teacher has a normaliser of the wrong size, and cannot run.
    AVAILABLE.remove("recurrent-teacher")
STUDENT = ("policy",)


def inputs_of(batch, groups):
    tensors = {key: torch.tensor(values) for key, values in batch.items()}
    if VERSION < (3, 0):
        return torch.cat([tensors[group] for group in groups], 1)
    from tensordict import TensorDict

    return TensorDict(tensors, [COPIES])


def config_of(variant):
    groups, depends = list(variant.groups), variant.distribution != "Gaussian"
    config = {"num_steps_per_env": 4, "save_interval": 9, "algorithm": {"class_name": "PPO"}}
    if variant.distils:
        config["algorithm"]["class_name"] = "Distillation"
    memory = {"rnn_type": variant.memory, "rnn_num_layers": 2, "rnn_hidden_dim": 3} if variant.memory else {}
    if VERSION >= (4, 0):
        kind = "RNNModel" if memory else "MLPModel"
        model = {"class_name": kind, "hidden_dims": [5, 4], "activation": variant.activation, **memory}
        model["obs_normalization"] = variant.normalizes
        noise = {"stochastic": True, "state_dependent_std": depends}
        if VERSION >= (5, 0):
            noise = {"distribution_cfg": {"class_name": f"{variant.distribution}Distribution"}}
            if variant.distribution in ("Beta", "SquashedGaussian"):
                noise["distribution_cfg"]["action_range"] = (-2.0, 3.0)
        if variant.distils:
            models = {"student": model | noise, "teacher": dict(model)}
            return config | models | {"obs_groups": {"student": list(STUDENT), "teacher": groups}}
        models = {"actor": model | noise, "critic": {"class_name": "MLPModel", "hidden_dims": [2]}}
        return config | models | {"obs_groups": {"actor": groups, "critic": groups}}
    roles = ("student", "teacher") if variant.distils else ("actor", "critic")
    kind = "".join(map(str.title, roles)) + ("Recurrent" if memory else "")
    policy = {"class_name": kind, "activation": variant.activation, **{f"{role}_hidden_dims": [5, 4] for role in roles}}
    policy |= memory | ({"teacher_recurrent": True} if memory and variant.distils else {})
    if VERSION < (2, 3) and memory:
        policy["rnn_hidden_size"] = policy.pop("rnn_hidden_dim")
    if VERSION < (3, 0):
        return config | {"policy": policy, "empirical_normalization": variant.normalizes}
    policy |= {f"{role}_obs_normalization": variant.normalizes for role in roles}
    policy |= {"state_dependent_std": True, "noise_std_type": "log"} if depends else {}
    sets = {"policy": list(STUDENT), "teacher": groups} if variant.distils else {"policy": groups, "critic": groups}
    return config | {"policy": policy, "obs_groups": sets}


def runner_of(variant):
    """Return the library's own runner, on an environment that only has the right shapes."""
    from rsl_rl import runners

    batch = batches_of(GROUPS)[0]
    first = inputs_of(batch, STUDENT if variant.distils else variant.groups)
    if VERSION < (3, 0):
        first = first, {"observations": {"teacher": inputs_of(batch, variant.groups)}}
    env = SimpleNamespace(num_envs=COPIES, num_actions=2, cfg={}, device="cpu", get_observations=lambda: first)
    kind = runners.DistillationRunner if variant.distils and VERSION >= (3, 0) else runners.OnPolicyRunner
    torch.manual_seed(0)
    with contextlib.redirect_stdout(io.StringIO()):
        runner = kind(env, config_of(variant))
    if "set_default_validate_args" in vars(torch.distributions.Normal):  # Version 2 overwrites that method.
        del torch.distributions.Normal.set_default_validate_args
    runner.logger_type = "tensorboard"  # `learn` would set these up.
    if hasattr(runner, "logger"):
        getattr(runner.logger, "init_logging_writer", lambda: None)()
        runner.alg_cfg = {"rnd_cfg": None}
    owners = [
        each for each in (*vars(runner).values(), *vars(runner.alg).values()) if isinstance(each, torch.nn.Module)
    ]
    shake(*owners)
    for module in (each for owner in owners for each in owner.modules() if hasattr(each, "_var")):
        module.train().update(2 + 3 * torch.randn(9, module._mean.shape[1]))
    return runner


def model_of(runner):
    """Return the module that `get_inference_policy` runs."""
    algorithm = runner.alg
    return algorithm.get_policy() if VERSION >= (4, 0) else getattr(algorithm, "policy", None) or algorithm.actor_critic


def library_actions(runner, variant, of_teacher=False):
    """Play the episodes in rsl_rl, with its inference policy or with a distillation's teacher."""
    policy, model = runner.get_inference_policy(), model_of(runner)
    if of_teacher and VERSION >= (4, 0):
        policy = model = runner.alg.teacher.eval()
    elif of_teacher:
        normalizer = getattr(runner, "privileged_obs_normalizer", lambda values: values)

        def policy(inputs):
            return model.evaluate(normalizer(inputs))

    groups, actions = STUDENT if variant.distils and not of_teacher else variant.groups, []
    for step, (batch, starts) in enumerate(zip(batches_of(GROUPS), STARTS, strict=True)):
        with torch.no_grad():
            if step:  # Before version 2.3, the critic's memory cannot be reset until it has run.
                getattr(model, "memory_a", model).reset(torch.tensor(starts))
            actions.append(policy(inputs_of(batch, groups)).numpy())
    return np.array(actions)


if __name__ == "__main__":
    for name in {2: ("lstm", "teacher"), 3: ("state-dependent", "recurrent-teacher")}.get(VERSION[0], ("mlp",)):
        variant, path = VARIANTS[name], Path(sys.argv[1], f"rsl_rl-{version('rsl-rl-lib')}-{name}.pt")
        (runner := runner_of(variant)).save(str(path))
        np.save(path.with_suffix(".npy"), library_actions(runner, variant, variant.distils))
