"""Read and run ONNX policies, with an optional Q. docs/experts.md says how inputs and outputs are recognised."""

import copy
import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.core.messages import length_of, select_rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.constant_inputs import treat_constants
from adapmen_ray.experts.formats import onnx_data, onnx_noise, statistics_search, vecnormalize
from adapmen_ray.experts.formats.limits import FileOptions, Refusal
from adapmen_ray.experts.formats.onnx_inputs import GraphInputs, cast, key_named_by, state_pairs
from adapmen_ray.experts.model import misfit
from adapmen_ray.experts.outputs import RUNS, SPREAD_LAYER, ActionReader, Outputs
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.runs.student_file import KEYS_PROPERTY
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.observations import Observations, width_of
from adapmen_ray.students.inference import open_session

logger = logging.getLogger(__name__)

_Q_NAMES = ("q", "q_value", "q_values")
_PROBES = 32


@dataclass(frozen=True)
class OnnxModel:
    """An OnnxModel holds a graph that is not yet bound to an environment."""

    name: str
    data: bytes
    options: FileOptions
    statistics: vecnormalize.Statistics
    is_foreign_graph: bool  # It is not a student of ours.
    input_width: int | None = None  # Set only if the graph takes a single vector.
    groups: tuple[str, ...] | None = None  # The keys in that vector, as our export lists them or its name suggests.
    has_spread_layer: bool = False
    output: str | None = None  # `expert_output`.

    def keys_in(self, space: spaces.Dict) -> tuple[str, ...] | None:
        """Return the keys that the one input is known to take, or None."""
        if not (self.groups and set(self.groups) <= set(space)):
            return None
        return self.groups if sum(width_of(space[key]) for key in self.groups) == self.input_width else None

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        try:
            return OnnxExpert(self, observation_space, action_space)
        except AdapMenError:
            raise
        except Exception as error:
            raise misfit(self.name, observation_space, action_space, error) from None


def read(path: Path, options: FileOptions) -> OnnxModel:
    model = onnx_data.load(path)
    if onnx_noise.remove_sampling(model.graph):
        logger.info("%s samples its actions. Its mean or its best choice is taken instead.", path)
    data = model.SerializeToString()
    session = open_session(data)
    states, inputs = state_pairs(session), session.get_inputs()
    if not inputs:
        raise Refusal("it has no input. Export it with the observation as one.")
    if options.vecnormalize is None and (beside := next(filter(None, statistics_search.files_beside(path)), None)):
        findings.warn(
            "model-statistics",
            f"{beside[0].name} lies beside {path}, whose graph may lack it. Say expert_vecnormalize={beside[0]}, or "
            "expert_vecnormalize=none.",
        )
    statistics = vecnormalize.read(options.statistics_file) if options.statistics_file else {}
    shape = inputs[0].shape
    takes_one_vector = len(shape) == 2 and isinstance(shape[1], int) and len(inputs) - len(states) == 1
    is_foreign = model.graph.name != "student"  # As `adapmen export` names it.
    keys = next((tuple(json.loads(each.value)) for each in model.metadata_props if each.key == KEYS_PROPERTY), None)
    keys = keys or (key_named_by(inputs[0]),)
    has_spread_layer = any(SPREAD_LAYER.search(tensor.name) for tensor in model.graph.initializer)
    width = shape[1] if takes_one_vector else None
    return OnnxModel(str(path), data, options, statistics, is_foreign, width, keys, has_spread_layer)


class OnnxExpert(SteppingExpert):
    """An OnnxExpert runs a graph on one environment's spaces. It has `act` and `q` only if the graph has them."""

    def __init__(self, model: OnnxModel, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
        self._name, self._session, self._head = model.name, open_session(model.data), head_for(action_space)
        self._states = state_pairs(self._session)
        of_states = {name for pair in self._states for name in (pair.input.name, pair.output)}
        inputs = [each for each in self._session.get_inputs() if each.name not in of_states]
        self._inputs = GraphInputs(inputs, observation_space)
        if self._inputs.is_in_doubt:
            findings.warn(
                "guessed-keys",
                f"The inputs of {model.name} are not named after the observation's keys, so {self._inputs.pairing}. "
                "Export it with inputs that are.",
            )
        if self._states and self._inputs.action:
            raise ValueError("beside its state it may take only the observation and a mask")
        # Many exports fix the batch at one row.
        self._takes_one_row = self._inputs.takes_one_row or any(
            pair.input.shape[pair.batch_axis] == 1 for pair in self._states
        )
        if not vecnormalize.fit(model.statistics, self._inputs.shapes):
            raise ValueError("expert_vecnormalize is for other observations")
        self._statistics, self._constants = treat_constants(model.statistics, model.options.hold_constants)
        if model.options.rescale and not isinstance(self._head, BoxHead):
            raise AdapMenError("expert_rescale is for continuous actions. Drop that setting.")
        self._rescaling = self._head if model.options.rescale and isinstance(self._head, BoxHead) else None
        outputs = [each.name for each in self._session.get_outputs() if each.name not in of_states]
        is_critic = self._inputs.action is not None and len(outputs) == 1
        self._q_name = outputs[0] if is_critic else next((name for name in outputs if name.lower() in _Q_NAMES), None)
        others = [name for name in outputs if name != self._q_name]
        batch = _samples_of(observation_space)
        if not is_critic:
            start = {pair.output: np.zeros(pair.row_shape) for pair in self._states}
            super().__init__(start, self._head if self._inputs.mask else None)
            self._reader = self._reader_of(others or outputs, batch, model)
        if self._q_name and not self._states:
            self.q = self._q
            self._q(batch, self._head.decode(np.zeros((_PROBES, self._head.size), np.float32))).reshape(_PROBES)

    def _reader_of(self, names: list[str], batch: Any, model: OnnxModel) -> ActionReader:
        feed = self._feed(batch, None, None)
        runs = [self._run(names, feed, self.new_memory(_PROBES)) for _ in range(2)]
        if any(not np.array_equal(values, runs[1][name], equal_nan=True) for name, values in runs[0].items()):
            runs += [self._run(names, feed, self.new_memory(_PROBES)) for _ in range(RUNS - 2)]
        reader = ActionReader(self._head.space, runs, model.output) if runs[0] else None
        if reader is None or not reader.fits:
            widths = ", ".join(f"{name} has {values.shape[1]}" for name, values in runs[0].items())
            raise ValueError(f"no output has the action's size or form: {widths}")
        reader.report(model.name, model.has_spread_layer)
        if model.options.rescale is None and model.output is None:
            self._warn_if_unscaled(reader(runs[0]))
        return reader

    def _warn_if_unscaled(self, actions: Any) -> None:
        head = self._head
        if not isinstance(head, BoxHead) or np.allclose([head.centre + 1, head.half_range], 1):
            return
        has_room_beyond = (head.bounded & ((head.high > 1) | (head.low < -1))).any()
        is_outside = np.abs(head.clip(actions) - actions).max() > 1e-3
        if 0.9 < np.abs(actions).max() <= 1 + 1e-6 and (has_room_beyond or is_outside):
            findings.warn(
                "model-unscaled-actions",
                f"The actions of {self._name} stay in [-1, 1], and the environment's are in {head.space}. If it was "
                "exported without rescaling, as by Stable-Baselines3's recipe, set expert_rescale=true. If not, "
                "expert_rescale=false.",
            )

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        if self._constants:
            self._constants.watch(self._name, np.asarray(observations))
        masks = self.masks_of(observations, copies)
        outputs = self._run(self._reader.names, self._feed(observations, None, masks), memory)
        actions = self._reader(outputs, masks)
        if head := self._rescaling:
            actions = (head.centre + head.half_range * actions.reshape(-1, head.size)).reshape(actions.shape)
        return actions

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        given = self._rescaling.targets(actions).reshape(actions.shape) if self._rescaling else actions
        (values,) = self._run([str(self._q_name)], self._feed(observations, given, None), {}).values()
        if self._inputs.action:
            return values.mean(1)
        if not self._head.has_q_table:
            raise ValueError("a Q of such actions needs the action as its second input")
        return values.reshape(len(values), self._head.size)[np.arange(len(values)), self._head.targets(actions)]

    def _feed(self, observations: Any, actions: np.ndarray | None, masks: np.ndarray | None) -> dict[str, np.ndarray]:
        feed, rows = self._inputs.feed(observations, self._statistics), length_of(observations)
        if action := self._inputs.action:
            feed[action.name] = cast(np.zeros((rows, *self._head.shape)) if actions is None else actions, action)
        if mask := self._inputs.mask:
            feed[mask.name] = cast(np.ones((rows, self._head.size)) if masks is None else masks, mask)
        return feed

    def _run(self, names: list[str], feed: dict[str, np.ndarray], memory: Memory) -> Outputs:
        """Run the graph, move the memory on, and return the named outputs with a row for each observation.

        An output that has no such rows, such as a version number, is left out.
        """
        if (count := length_of(feed)) > 1 and self._takes_one_row:
            rows = (slice(row, row + 1) for row in range(count))
            parts = [self._run(names, select_rows(feed, row), select_rows(memory, row)) for row in rows]
            return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
        states = {pair: np.moveaxis(memory[pair.output], 0, pair.batch_axis) for pair in self._states}
        feed = feed | {pair.input.name: cast(state, pair.input) for pair, state in states.items()}
        given = self._session.run([*names, *(pair.output for pair in states)], feed)
        for state, values in zip(states.values(), given[len(names) :], strict=True):
            state[:] = values.reshape(state.shape)
        return {
            name: values.reshape(count, -1)
            for name, values in zip(names, given, strict=False)
            if isinstance(values, np.ndarray) and values.size and values.size % count == 0
        }


def _samples_of(space: spaces.Space[Any]) -> Any:
    """Return a batch of samples that is the same on every call. The random state of `space` is not touched."""
    own = copy.deepcopy(space)
    own.seed(0)
    return Observations(space).stack([own.sample() for _ in range(_PROBES)])
