"""Read and run ONNX policies, with an optional Q. docs/experts.md says how inputs and outputs are recognised."""

import copy
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from gymnasium import spaces

from adapmen_ray.core.messages import length_of, select_rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.constant_inputs import ConstantInputs, holding_constants
from adapmen_ray.experts.formats import statistics_search, vecnormalize
from adapmen_ray.experts.formats.limits import FileOptions, Refusal, check_size
from adapmen_ray.experts.formats.onnx_inputs import GraphInputs, cast, state_pairs
from adapmen_ray.experts.model import misfit
from adapmen_ray.experts.per_copy import ExpertsMasks, RememberingExpert
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.masks import masked
from adapmen_ray.spaces.observations import Observations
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

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        try:
            expert = OnnxExpert(self, observation_space, action_space)
            return RememberingExpert(expert.step, expert.state_size) if expert.state_size else expert
        except AdapMenError:
            raise
        except Exception as error:
            raise misfit(self.name, observation_space, action_space, error) from None


def read(path: Path, options: FileOptions) -> OnnxModel:
    model = onnx.load(path, format="protobuf", load_external_data=False)
    check_size(4 * sum(math.prod(tensor.dims) for tensor in model.graph.initializer), "unpacked, it")
    onnx.load_external_data_for_model(model, str(path.parent))
    data = model.SerializeToString()
    session = open_session(data)
    states, inputs = state_pairs(session), session.get_inputs()
    if not inputs:
        raise Refusal("it has no input. Export it with the observation as one.")
    if options.vecnormalize is None and (beside := next(filter(None, statistics_search.files_beside(path)), None)):
        logger.warning(
            "%s lies beside %s, whose graph may lack it. Say expert_vecnormalize=%s, or expert_vecnormalize=none.",
            *(beside[0].name, path, beside[0]),
        )
    statistics = vecnormalize.read(options.statistics_file) if options.statistics_file else {}
    shape = inputs[0].shape
    takes_one_vector = len(shape) == 2 and isinstance(shape[1], int) and len(inputs) - len(states) == 1
    is_foreign = model.graph.name != "student"  # As `adapmen export` names it.
    return OnnxModel(str(path), data, options, statistics, is_foreign, shape[1] if takes_one_vector else None)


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
            logger.warning("The inputs of %s are not named after the keys, so %s.", model.name, self._inputs.pairing)
        if self._states and (self._inputs.action or self._inputs.mask):
            raise ValueError("beside its state it may take only the observation")
        self._take_options(model)
        outputs = [each.name for each in self._session.get_outputs() if each.name not in of_states]
        is_critic = self._inputs.action is not None and len(outputs) == 1
        self._q_name = outputs[0] if is_critic else next((name for name in outputs if name.lower() in _Q_NAMES), None)
        others = [name for name in outputs if name != self._q_name]
        self._policy_name = next((name for name in others if "action" in name.lower()), (others or outputs)[0])
        self._constants: ConstantInputs | None = None
        batch = _samples_of(observation_space)
        if not is_critic:
            self._offer_act()
            actions, _ = self.step(batch, np.zeros((_PROBES, self.state_size), np.float32))
            if model.options.rescale is None:
                self._warn_if_unscaled(actions)
        if self._q_name and not self._states:
            self.q = self._q
            self._q(batch, self._head.decode(np.zeros((_PROBES, self._head.size), np.float32))).reshape(_PROBES)
        if model.options.hold_constants is None:
            self._constants = ConstantInputs.of(model.statistics.get(None, ()))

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
            logger.warning(
                "The actions of %s stay in [-1, 1], and the environment's are in %s. If it was exported without "
                "rescaling, as by Stable-Baselines3's recipe, set expert_rescale=true. If not, expert_rescale=false.",
                *(self._name, head.space),
            )

    def step(
        self, observations: Any, state: np.ndarray | None, masks: np.ndarray | None = None
    ) -> tuple[Any, np.ndarray]:
        if self._constants:
            self._constants.watch(self._name, np.asarray(observations))
        outputs, next_state = self._run(self._policy_name, self._feed(observations, None, masks), state)
        if outputs.shape[1] != math.prod(self._head.shape):  # It gives a score for each choice.
            scores = masked(outputs.reshape(len(outputs), self._head.size), masks)
            return self._head.unpack(self._head.decode(scores)), next_state
        if self._rescaling:
            outputs = self._rescaling.centre + self._rescaling.half_range * outputs
        return self._head.unpack(outputs.reshape(len(outputs), *self._head.shape)), next_state

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        given = self._rescaling.targets(actions).reshape(actions.shape) if self._rescaling else actions
        values, _ = self._run(self._q_name, self._feed(observations, given, None), None)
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
        self, output: str | None, feed: dict[str, np.ndarray], state: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run the graph, and return the named output and the next state, each with a row for each observation."""
        count, results = length_of(feed), []
        # Many exports fix the batch at one row.
        size = 1 if self._inputs.takes_one_row or any(pair.takes_one_row for pair in self._states) else count
        for rows in (slice(row, row + size) for row in range(0, count, size)):
            own = select_rows(feed, rows) | ({} if state is None else self._states_in(state[rows]))
            first, *states = self._session.run([output, *(pair.output for pair in self._states)], own)
            as_rows = (pair.to_rows(values) for pair, values in zip(self._states, states, strict=True))
            results.append((first.reshape(size, -1), np.hstack([np.zeros((size, 0), np.float32), *as_rows])))
        outputs, next_states = zip(*results, strict=True)
        return np.concatenate(outputs), np.concatenate(next_states)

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
