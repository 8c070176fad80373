"""Do what RLlib's connectors do between an environment and a module, on batches and with frozen statistics."""

import base64
import io
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import tree
from gymnasium import spaces
from ray.rllib.utils.spaces.space_utils import get_base_struct_from_space

from adapmen_ray.experts.formats.limits import MAX_BYTES, Refusal
from adapmen_ray.experts.model import from_zero
from adapmen_ray.experts.per_copy import Memory
from adapmen_ray.spaces.observations import Observations

WAY_OUT = "Wrap the module and its connectors in your own file.py:attr."
_EPSILON = 1e-6  # MeanStdFilter adds this to the deviation.
# These only batch, convert or route what passes through them.
_PLUMBING = frozenset(
    {
        *("AddObservationsFromEpisodesToBatch", "AddStatesFromEpisodesToBatch", "AddTimeDimToBatchAndZeroPad"),
        *("BatchIndividualItems", "NumpyToTensor", "WriteObservationsToEpisodes", "AgentToModuleMapping"),
        *("GetActions", "TensorToNumpy", "UnBatchToIndividualItems", "RemoveSingleTsTimeRankFromBatch"),
        *("ListifyDataForVectorEnv", "ModuleToAgentUnmapping"),
    }
)
Step = Callable[[Any, Memory], Any]  # It changes a batch of observations.
FRAMES, ACTIONS = "frames", "actions"


class Connector(NamedTuple):
    """A Connector describes one of RLlib's, from a checkpoint or from a live pipeline."""

    origin: str  # The full name of its class.
    options: Mapping[str, Any]
    state: Callable[[], Any]


@dataclass
class Pipeline:
    """A Pipeline holds all that a run's connectors do. Without `observation_space` they are not known."""

    observation_space: spaces.Space[Any] | None = None
    stretches_actions: bool = True
    clips_actions: bool = False
    steps: list[Step] = field(default_factory=list)
    start: Memory = field(default_factory=dict)  # What the steps keep for one copy, as an episode starts.


def pipeline_of(space: spaces.Space[Any], action_space: spaces.Space[Any], connectors: Sequence[Connector]) -> Pipeline:
    """Read the connectors of both directions. One that cannot be reproduced is refused."""
    has_agents = any(each.origin.endswith(".AgentToModuleMapping") for each in connectors)
    pipeline = Pipeline(None if has_agents else space, False)  # The space would be that of all the agents together.
    layout, seen = get_base_struct_from_space(space), set[str]()  # The leaves' spaces, nested as their values are.
    for connector in connectors:
        name, options = connector.origin.rpartition(".")[2].lstrip("_"), connector.options
        is_rllibs = connector.origin.startswith("ray.rllib.connectors.")
        if is_rllibs and name == "NormalizeAndClipActions":
            pipeline.stretches_actions = bool(options["normalize_actions"])
            pipeline.clips_actions = bool(options["clip_actions"])
        elif not (is_rllibs and name in _PLUMBING):
            is_for_agents = has_agents or options.get("multi_agent")
            if not is_rllibs or name not in _STEPS or is_for_agents:
                kind = "multi-agent" if is_for_agents else "custom"
                raise Refusal(f"it has the {kind} connector {name}, which is not reproduced. {WAY_OUT}")
            if "FrameStacking" in seen or (name in seen and name != "FlattenObservations"):
                raise Refusal(f"its {name} follows a frame stack or another of its kind. {WAY_OUT}")
            seen.add(name)
            step, layout = _STEPS[name](connector, layout, action_space, pipeline.start)
            pipeline.steps.append(step)
    return pipeline


def _filter(connector: Connector, layout: Any, action_space: Any, start: Memory) -> tuple[Step, Any]:
    """Reproduce MeanStdFilter, which has statistics for each leaf, in the order of sorted keys."""
    (state,) = connector.state().values()
    if all(running["num_pushes"] < 2 for running in state["running_stats"]):
        raise Refusal("its MeanStdFilter has seen no observations. Use a checkpoint from after some training.")
    limit, statistics = float(state["clip_by_value"] or np.inf), []
    for running, space in zip(state["running_stats"], tree.flatten(layout), strict=True):
        mean = _array(running["mean_array"]) * bool(state["de_mean_to_zero"])
        variance = np.maximum(_array(running["sum_sq_diff_array"]) / max(running["num_pushes"] - 1, 1), 0)
        statistics.append((space, mean, np.sqrt(variance) + _EPSILON if state["de_std_to_one"] else 1))

    def step(batch: Any, memory: Memory) -> Any:
        filtered = [
            np.clip((each - mean) / scale, -limit, limit).astype(space.dtype) if isinstance(space, spaces.Box) else each
            for each, (space, mean, scale) in zip(tree.flatten(batch), statistics, strict=True)
        ]
        return tree.unflatten_as(batch, filtered)

    return step, layout


def _array(text: str) -> np.ndarray:
    data = zlib.decompressobj().decompress(base64.b64decode(text), MAX_BYTES)
    return np.load(io.BytesIO(data), allow_pickle=False)


def _flatten(connector: Connector, layout: Any, action_space: Any, start: Memory) -> tuple[Step, Any]:
    """Reproduce FlattenObservations, which sorts the keys."""
    dropped = connector.options.get("keys_to_remove")

    def leaves(nested: Any) -> tuple[Any, ...]:
        return tuple(tree.flatten({key: nested[key] for key in nested if key not in dropped} if dropped else nested))

    joined = Observations(spaces.Tuple(map(from_zero, leaves(layout))))
    return lambda batch, memory: joined.encode(leaves(batch)), spaces.Box(-np.inf, np.inf, joined.shape)


def _stack_frames(connector: Connector, layout: Any, action_space: Any, start: Memory) -> tuple[Step, Any]:
    """Reproduce FrameStacking, which starts from black frames and puts the newest in the last channel."""
    start[FRAMES] = np.zeros((*layout.shape[:-1], int(connector.options["num_frames"])))

    def step(batch: Any, memory: Memory) -> Any:
        memory[FRAMES][:] = np.concatenate((memory[FRAMES][..., 1:], batch), -1, dtype=np.float32)
        return memory[FRAMES]

    return step, spaces.Box(-np.inf, np.inf, start[FRAMES].shape)


def _add_actions(connector: Connector, layout: Any, action_space: Any, start: Memory) -> tuple[Step, Any]:
    """Reproduce PrevActionsPrevRewards without rewards. The actions are those that ran, one-hot and oldest first."""
    if connector.options["n_prev_rewards"]:
        raise Refusal(f"its module takes previous rewards, which an expert is not told. {WAY_OUT}")
    start[ACTIONS] = np.zeros(int(connector.options["n_prev_actions"]) * spaces.flatdim(action_space))
    result = {"_orig_obs": layout, "prev_n_actions": spaces.Box(0, 1, start[ACTIONS].shape)}
    return lambda batch, memory: {"_orig_obs": batch, "prev_n_actions": memory[ACTIONS]}, result


# Each adds what it keeps to `start`, and returns its step and the layout of that step's result.
_STEPS = {
    "MeanStdFilter": _filter,
    "FlattenObservations": _flatten,
    "FrameStacking": _stack_frames,
    "PrevActionsPrevRewards": _add_actions,
}
