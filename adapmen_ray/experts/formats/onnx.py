"""Read and run ONNX policies, with an optional Q. docs/experts.md says how inputs and outputs are recognised."""

import copy
import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.core.messages import length_of, select_rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.constant_inputs import ConstantInputs, holding_constants
from adapmen_ray.experts.formats import onnx_data, onnx_noise, statistics_search, vecnormalize
from adapmen_ray.experts.formats.limits import FileOptions, Refusal
from adapmen_ray.experts.formats.onnx_inputs import GraphInputs, cast, key_named_by, state_pairs
from adapmen_ray.experts.model import misfit
from adapmen_ray.experts.outputs import RUNS, SPREAD_LAYER, ActionReader, Outputs
from adapmen_ray.experts.per_copy import ExpertsMasks, RememberingExpert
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
            expert = OnnxExpert(self, observation_space, action_space)
            return expert.with_memory() if expert.state_size else expert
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


class OnnxExpert:
    """An OnnxExpert runs a graph on one environment's spaces. It has `act` and `q` only if the graph has them."""

    def __init__(self, model: OnnxModel, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
        self._name, self._session, self._head = model.name, open_session(model.data), head_for(action_space)
        self._states = state_pairs(self._session)
        self.state_size = sum(pair.size for pair in self._states)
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
        self._take_options(model)
        outputs = [each.name for each in self._session.get_outputs() if each.name not in of_states]
        is_critic = self._inputs.action is not None and len(outputs) == 1
        self._q_name = outputs[0] if is_critic else next((name for name in outputs if name.lower() in _Q_NAMES), None)
        others = [name for name in outputs if name != self._q_name]
        self._constants: ConstantInputs | None = None
        batch = _samples_of(observation_space)
        if not is_critic:
            self._offer_act()
            state = np.zeros((_PROBES, self.state_size), np.float32)
            self._reader = self._reader_of(others or outputs, batch, state, model)
            actions, _ = self.step(batch, state)
            if model.options.rescale is None and model.output is None:
                self._warn_if_unscaled(actions)
        if self._q_name and not self._states:
            self.q = self._q
            self._q(batch, self._head.decode(np.zeros((_PROBES, self._head.size), np.float32))).reshape(_PROBES)
        if model.options.hold_constants is None:
            self._constants = ConstantInputs.of(model.statistics.get(None, ()))

    def _reader_of(self, names: list[str], batch: Any, state: np.ndarray, model: OnnxModel) -> ActionReader:
        feed = self._feed(batch, None, None)
        runs = [self._run(names, feed, state)[0] for _ in range(2)]
        if any(not np.array_equal(values, runs[1][name], equal_nan=True) for name, values in runs[0].items()):
            runs += [self._run(names, feed, state)[0] for _ in range(RUNS - 2)]
        reader = ActionReader(self._head.space, runs, model.output) if runs[0] else None
        if reader is None or not reader.fits:
            widths = ", ".join(f"{name} has {values.shape[1]}" for name, values in runs[0].items())
            raise ValueError(f"no output has the action's size or form: {widths}")
        reader.report(model.name, model.has_spread_layer)
        return reader

    def with_memory(self) -> RememberingExpert:
        if not self._inputs.mask:
            return RememberingExpert(self.step, self.state_size)
        masks = ExpertsMasks(self._head)

        def step(observations: Any, state: np.ndarray) -> tuple[Any, np.ndarray]:
            return self.step(observations, state, masks.of(np.arange(len(state))))

        return RememberingExpert(step, self.state_size, masks.start_episode)

    def _take_options(self, model: OnnxModel) -> None:
        self._statistics = model.statistics
        if not vecnormalize.fit(model.statistics, self._inputs.shapes):
            raise ValueError("expert_vecnormalize is for other observations")
        if model.options.hold_constants:
            self._statistics = {key: holding_constants(layers) for key, layers in model.statistics.items()}
        if model.options.rescale and not isinstance(self._head, BoxHead):
            raise AdapMenError("expert_rescale is for continuous actions. Drop that setting.")
        self._rescaling = self._head if model.options.rescale and isinstance(self._head, BoxHead) else None

    def _offer_act(self) -> None:
        self.act: Callable[..., Any] = lambda observations: self.step(observations, None)[0]
        if self._inputs.mask:
            masks = ExpertsMasks(self._head)
            self.start_episode = masks.start_episode
            self.act = lambda observations, copies: self.step(observations, None, masks.of(copies))[0]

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

    def step(
        self, observations: Any, state: np.ndarray | None, masks: np.ndarray | None = None
    ) -> tuple[Any, np.ndarray]:
        if self._constants:
            self._constants.watch(self._name, np.asarray(observations))
        outputs, next_state = self._run(self._reader.names, self._feed(observations, None, masks), state)
        actions = self._reader(outputs, masks)
        if head := self._rescaling:
            actions = (head.centre + head.half_range * actions.reshape(-1, head.size)).reshape(actions.shape)
        return actions, next_state

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        given = self._rescaling.targets(actions).reshape(actions.shape) if self._rescaling else actions
        (values,) = self._run([str(self._q_name)], self._feed(observations, given, None), None)[0].values()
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

    def _run(
        self, names: list[str], feed: dict[str, np.ndarray], state: np.ndarray | None
    ) -> tuple[Outputs, np.ndarray]:
        """Run the graph, and return the named outputs and the next state, each with a row for each observation.

        An output that has no such rows, such as a version number, is left out.
        """
        count, results = length_of(feed), []
        # Many exports fix the batch at one row.
        size = 1 if self._inputs.takes_one_row or any(pair.takes_one_row for pair in self._states) else count
        for rows in (slice(row, row + size) for row in range(0, count, size)):
            own = select_rows(feed, rows) | ({} if state is None else self._states_in(state[rows]))
            given = self._session.run([*names, *(pair.output for pair in self._states)], own)
            as_rows = (pair.to_rows(values) for pair, values in zip(self._states, given[len(names) :], strict=True))
            outputs = {
                name: values.reshape(size, -1)
                for name, values in zip(names, given, strict=False)
                if isinstance(values, np.ndarray) and values.size and values.size % size == 0
            }
            results.append((outputs, np.hstack([np.zeros((size, 0), np.float32), *as_rows])))
        if len(results) == 1:
            return results[0]
        parts, next_states = zip(*results, strict=True)
        return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}, np.concatenate(next_states)

    def _states_in(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(rows, np.cumsum([pair.size for pair in self._states]), 1)
        return {
            pair.input.name: cast(pair.from_rows(part), pair.input)
            for pair, part in zip(self._states, parts, strict=False)
        }


def _samples_of(space: spaces.Space[Any]) -> Any:
    """Return a batch of samples that is the same on every call. The random state of `space` is not touched."""
    own = copy.deepcopy(space)
    own.seed(0)
    return Observations(space).stack([own.sample() for _ in range(_PROBES)])
