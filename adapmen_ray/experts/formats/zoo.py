"""Read RL Zoo's run folders, and apply the wrappers that their config.yml puts between environment and model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.constant_inputs import ConstantInputs
from adapmen_ray.experts.formats import configs
from adapmen_ray.experts.layers import Layers, run
from adapmen_ray.experts.per_copy import RememberingExpert

_CONFIG = "config.yml"
_DEFAULT_TIME_LIMIT = 1000  # TimeFeatureWrapper's.
# The Atari task reproduces AtariWrapper, and `_Wrapped` the time feature. The others change only rewards or endings.
_HARMLESS = ("TimeFeatureWrapper", "AtariWrapper", "Monitor", "TruncatedOnSuccessWrapper", "DoneOnSuccessWrapper")


@dataclass(frozen=True)
class Wrappers:
    """Wrappers records which of a run's wrappers change what the model sees."""

    has_time: bool = False
    frames: int = 1

    def shape_of_a_frame(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0] // self.frames,) if len(shape) == 1 else shape


def model_in(folder: Path) -> Path | None:
    """Return the model in an RL Zoo folder, or None unless there is a single candidate.

    The final model lies beside the folder that is named after its environment. On the Hub, it is the only zip.
    """
    final = [path for config in folder.glob(f"*/{_CONFIG}") if (path := Path(f"{config.parent}.zip")).is_file()]
    found = final or list(folder.glob("best_model.zip")) or list(folder.glob("*.zip"))
    return found[0] if len(found) == 1 else None


def wrappers_beside(model: Path) -> Wrappers:
    own = model.with_suffix("") / _CONFIG
    near = [model.parent / _CONFIG, *(model.parent.glob(f"*/{_CONFIG}") if "_model" in model.stem else ())]
    path = next((each for each in (own, *near) if each.is_file()), None)
    if path is None:
        return Wrappers()
    config = configs.read(path)
    try:
        listed, frames = config.get("env_wrapper") or [], int(config.get("frame_stack") or 1)
        named = [
            each if isinstance(each, str) else next(iter(each))
            for each in (listed if isinstance(listed, list) else [listed])
        ]
    except (TypeError, ValueError):
        configs.warn_of_unreadable(path)
        return Wrappers()
    names = [name.rpartition(".")[2] for name in named]
    if unknown := [name for name in names if name not in _HARMLESS]:
        findings.warn(
            "model-wrapper",
            f"{model} was trained behind {unknown[0]}. Unless env has that wrapper too, it may act badly.",
        )
    return Wrappers() if "AtariWrapper" in names else Wrappers("TimeFeatureWrapper" in names, frames)


@dataclass(frozen=True)
class ZooModel:
    """A ZooModel puts a model behind the wrappers of its training. The student still sees the plain observation."""

    model: Any
    wrappers: Wrappers
    normalising: Layers = ()  # Applied to each frame, where frames are stacked.
    constants: ConstantInputs | None = None  # Those of one frame, likewise.

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        declared, shape = getattr(self.model, "observation_space", None), observation_space.shape or ()
        if declared is None or len(shape) != 1:
            return self.model.bind(observation_space, action_space)
        (width,) = self.wrappers.shape_of_a_frame(declared.shape)
        adds_time = self.wrappers.has_time and width == shape[0] + 1  # The environment may have its own.
        if not adds_time and (self.wrappers.frames == 1 or width != shape[0]):
            if self.normalising:
                raise AdapMenError(
                    f"The model {self.model.name} stacks {self.wrappers.frames} observations of {width} numbers, and "
                    f"the environment's have {shape[0]}. Check env, and give it without a frame stack."
                )
            return self.model.bind(observation_space, action_space)
        return _Wrapped(self, self.model.bind(declared, action_space), adds_time, width)


class _Wrapped:
    """This expert adds the time feature and stacks frames for the model inside it.

    The time is read from the environment's own TimeLimit, so an expert that needs only the time does not have to be
    asked on every step, and can keep to a budget.
    """

    def __init__(self, model: ZooModel, expert: Any, adds_time: bool, width: int) -> None:
        self._expert, self._normalising, self._adds_time = expert, model.normalising, adds_time
        self._name, self._constants = model.model.name, model.constants
        self._empty = np.zeros((model.wrappers.frames, width), np.float32)
        self._stacks: dict[int, np.ndarray] = {}
        self._envs: dict[int, Any] = {}
        has_memory = model.wrappers.frames > 1 or isinstance(expert, RememberingExpert)
        self.act = self._act_on_every_step if has_memory else self._act
        if hasattr(expert, "q"):
            self.q = self._q

    def start_episode(self, index: int, env: Any) -> None:
        if self._adds_time and not (hasattr(env, "has_wrapper_attr") and env.has_wrapper_attr("_elapsed_steps")):
            raise AdapMenError(
                "The expert needs a time feature, and the environment has no TimeLimit to read it from. "
                "Register it with max_episode_steps."
            )
        self._envs[index], self._stacks[index] = env, self._empty
        if isinstance(self._expert, RememberingExpert):
            self._expert.start_episode(index, env)

    def _time_left(self, copy: int) -> float:
        env = self._envs[copy]
        return 1 - env.get_wrapper_attr("_elapsed_steps") / (
            env.spec.max_episode_steps if env.spec else _DEFAULT_TIME_LIMIT
        )

    def _frames(self, observations: np.ndarray, copies: np.ndarray) -> np.ndarray:
        if self._adds_time:
            observations = np.column_stack((observations, [self._time_left(copy) for copy in copies.tolist()]))
        if self._constants:
            self._constants.watch(self._name, observations)
        return run(self._normalising, observations.astype(np.float32))

    def _act(self, observations: np.ndarray, copies: np.ndarray) -> Any:
        return self._expert.act(self._frames(observations, copies))

    def _act_on_every_step(self, observations: np.ndarray) -> Any:
        copies = np.arange(len(observations))
        for copy, frame in enumerate(self._frames(observations, copies)):
            self._stacks[copy] = np.vstack((self._stacks[copy][1:], frame))
        return self._expert.act(self._stacked(copies))

    def _stacked(self, copies: np.ndarray) -> np.ndarray:
        return np.stack([self._stacks[copy].ravel() for copy in copies.tolist()])

    def _q(self, observations: np.ndarray, actions: Any, copies: np.ndarray) -> Any:
        """Return the Q of the actions. `act` must have been called on the same step, since it updates the stack."""
        seen = self._stacked(copies) if len(self._empty) > 1 else self._frames(observations, copies)
        return self._expert.q(seen, actions)
