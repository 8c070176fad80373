"""Read the state dicts that CleanRL's dqn.py and dqn_atari.py save."""

from pathlib import Path
from typing import Any

from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.state_dict import StateDict, activated
from adapmen_ray.experts.layers import chain, layer
from adapmen_ray.experts.model import Critic, Model


def read(path: Path, saved: Any) -> Model:
    state = StateDict(saved)
    linears = state.linears("network")
    if not linears:
        raise Refusal("it is not a CleanRL DQN, which keeps its layers under 'network'. Wrap it in file.py:attr.")
    state.check_all_used()
    convolutions = [each for each in linears if each.kind == "convolution"]
    features = (layer("standardize", 0, 255), *activated(convolutions, "relu")) if convolutions else ()
    critic = Critic((*features, layer("flatten")), chain(linears[len(convolutions) :], "relu"))
    return Model(str(path), None, None, critics=(critic,), greedy=True, library="cleanrl")
