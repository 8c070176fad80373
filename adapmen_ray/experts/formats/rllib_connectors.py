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

from adapmen_ray.experts.formats.limits import MAX_BYTES, Refusal
from adapmen_ray.experts.model import from_zero
from adapmen_ray.spaces.nesting import parts_of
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
Memory = dict[str, Any]  # What the connectors keep, with a row for each copy.
FRAMES, ACTIONS = "frames", "actions"


class Connector(NamedTuple):
    """A Connector describes one of RLlib's, from a checkpoint or from a live pipeline."""

    origin: str  # The full name of its class.
    options: Mapping[str, Any]
    state: Callable[[], Any]


class Step:
    """A Step changes a batch of observations. Their spaces are nested in the same dicts and tuples."""

    def prepare(self, layout: Any, action_space: spaces.Space[Any], memory: Memory) -> Any:
        """Add what one copy starts an episode with to `memory`, and return the spaces of the result."""
        return layout

    def __call__(self, batch: Any, layout: Any, memory: Memory) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class _Filter(Step):
    """This is MeanStdFilter. It has a mean and a scale for each leaf, in the order of sorted keys."""

    statistics: tuple[tuple[Any, Any], ...]
    limit: float

    def __call__(self, batch: Any, layout: Any, memory: Memory) -> Any:
        leaves = zip(tree.flatten(batch), tree.flatten(layout), self.statistics, strict=True)
        filtered = [
            np.clip((values - mean) / scale, -self.limit, self.limit).astype(space.dtype)
            if isinstance(space, spaces.Box)
            else values
            for values, space, (mean, scale) in leaves
        ]
        return tree.unflatten_as(batch, filtered)


@dataclass(frozen=True)
class _Flatten(Step):
    """This is FlattenObservations, which sorts the keys."""

    dropped: tuple[str, ...]

    def _leaves(self, nested: Any) -> list[Any]:
        return tree.flatten({key: nested[key] for key in nested if key not in self.dropped} if self.dropped else nested)

    def prepare(self, layout: Any, action_space: spaces.Space[Any], memory: Memory) -> Any:
        return spaces.Box(-np.inf, np.inf, (sum(map(spaces.flatdim, self._leaves(layout))),))

    def __call__(self, batch: Any, layout: Any, memory: Memory) -> Any:
        parts = [
            values if isinstance(space, spaces.Box) else Observations(from_zero(space)).encode(values)
            for values, space in zip(self._leaves(batch), self._leaves(layout), strict=True)
        ]
        return np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=np.float32)


@dataclass(frozen=True)
class _FrameStack(Step):
    """This is FrameStacking, which starts from black frames and puts the newest in the last channel."""

    count: int

    def prepare(self, layout: Any, action_space: spaces.Space[Any], memory: Memory) -> Any:
        memory[FRAMES] = np.zeros((*layout.shape[:-1], self.count), np.float32)
        return spaces.Box(-np.inf, np.inf, memory[FRAMES].shape)

    def __call__(self, batch: Any, layout: Any, memory: Memory) -> Any:
        memory[FRAMES] = np.concatenate((memory[FRAMES][..., 1:], batch), -1, dtype=np.float32)
        return memory[FRAMES]


@dataclass(frozen=True)
class _PreviousActions(Step):
    """This is PrevActionsPrevRewards without rewards. The actions are those that ran, one-hot and oldest first."""

    count: int

    def prepare(self, layout: Any, action_space: spaces.Space[Any], memory: Memory) -> Any:
        memory[ACTIONS] = np.zeros((self.count, spaces.flatdim(action_space)), np.float32)
        return {"_orig_obs": layout, "prev_n_actions": spaces.Box(0, 1, (memory[ACTIONS].size,))}

    def __call__(self, batch: Any, layout: Any, memory: Memory) -> Any:
        return {"_orig_obs": batch, "prev_n_actions": memory[ACTIONS].reshape(len(memory[ACTIONS]), -1)}


@dataclass
class Pipeline:
    """A Pipeline holds all that a run's connectors do. Without `observation_space` they are not known."""

    observation_space: spaces.Space[Any] | None = None
    steps: list[Step] = field(default_factory=list)
    stretches_actions: bool = True
    clips_actions: bool = False


def pipeline_of(observation_space: spaces.Space[Any], connectors: Sequence[Connector]) -> Pipeline:
    """Read the connectors of both directions. One that cannot be reproduced is refused."""
    pipeline = Pipeline(observation_space, stretches_actions=False)
    for connector in connectors:
        name, options = connector.origin.rpartition(".")[2].lstrip("_"), connector.options
        is_rllibs = connector.origin.startswith("ray.rllib.connectors.")
        if is_rllibs and name == "NormalizeAndClipActions":
            pipeline.stretches_actions = bool(options["normalize_actions"])
            pipeline.clips_actions = bool(options["clip_actions"])
        elif not (is_rllibs and name in _PLUMBING):
            if not is_rllibs or name not in _STEPS or options.get("multi_agent"):
                kind = "multi-agent" if options.get("multi_agent") else "custom"
                raise Refusal(f"it has the {kind} connector {name}, which is not reproduced. {WAY_OUT}")
            step = _STEPS[name](connector)
            if any(isinstance(each, _FrameStack | type(step)) for each in pipeline.steps if type(each) is not _Flatten):
                raise Refusal(f"its {name} follows a frame stack or another of its kind. {WAY_OUT}")
            pipeline.steps.append(step)
    return pipeline


def layout_of(space: spaces.Space[Any]) -> Any:
    """Return the leaves of a space, nested as its values are."""
    parts = {key: layout_of(part) for key, part in parts_of(space)}
    return space if not parts else tuple(parts.values()) if isinstance(space, spaces.Tuple) else parts


def _filter(connector: Connector) -> _Filter:
    (state,) = connector.state().values()
    statistics = []
    for running in state["running_stats"]:
        mean, squares, count = (
            _array(running["mean_array"]),
            _array(running["sum_sq_diff_array"]),
            running["num_pushes"],
        )
        deviation = np.sqrt(np.maximum(squares / max(count - 1, 1), 0))
        statistics.append(
            (mean * bool(state["de_mean_to_zero"]), deviation + _EPSILON if state["de_std_to_one"] else 1)
        )
    if all(running["num_pushes"] < 2 for running in state["running_stats"]):
        raise Refusal("its MeanStdFilter has seen no observations. Use a checkpoint from after some training.")
    return _Filter(tuple(statistics), float(state["clip_by_value"] or np.inf))


def _array(text: str) -> np.ndarray:
    data = zlib.decompressobj().decompress(base64.b64decode(text), MAX_BYTES)
    return np.load(io.BytesIO(data), allow_pickle=False)


def _previous_actions(connector: Connector) -> _PreviousActions:
    if connector.options["n_prev_rewards"]:
        raise Refusal(f"its module takes previous rewards, which an expert is not told. {WAY_OUT}")
    return _PreviousActions(int(connector.options["n_prev_actions"]))


_STEPS: dict[str, Callable[[Connector], Step]] = {
    "MeanStdFilter": _filter,
    "FlattenObservations": lambda connector: _Flatten(tuple(connector.options.get("keys_to_remove") or ())),
    "FrameStacking": lambda connector: _FrameStack(int(connector.options["num_frames"])),
    "PrevActionsPrevRewards": _previous_actions,
}
