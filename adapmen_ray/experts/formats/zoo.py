"""Read RL Zoo's run folders, and apply the wrappers that their config.yml puts between environment and model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats import configs
from adapmen_ray.experts.formats.vecnormalize import Statistics
from adapmen_ray.experts.model import Model, ModelExpert
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.students.layers import layer

_CONFIG, _FRAMES = "config.yml", "frames"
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

    def stacked(self, statistics: Statistics) -> Statistics:
        """Return the statistics of a whole stack. RL Zoo normalises each frame before it stacks them."""
        return {
            key: tuple(
                layer(kind, *(np.tile(each, self.frames) if each.ndim == 1 else each for each in arrays))
                for kind, arrays in layers
            )
            for key, layers in statistics.items()
        }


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

    model: Model
    wrappers: Wrappers
    mean_frame: np.ndarray | None  # A stack starts with zeros, and this is what the statistics turn into those.

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        declared, shape, frames = self.model.observation_space, observation_space.shape or (), self.wrappers.frames
        if declared is None or self.model.input_width is None or len(shape) != 1:
            return self.model.bind(observation_space, action_space)
        width = self.model.input_width // frames
        adds_time = self.wrappers.has_time and width == shape[0] + 1  # The environment may have its own.
        if adds_time or (frames > 1 and width == shape[0]):
            first_stack = np.tile(np.zeros(width) if self.mean_frame is None else self.mean_frame, frames)
            return _Wrapped(self.model.bind(declared, action_space), adds_time, first_stack if frames > 1 else None)
        if frames > 1 and self.mean_frame is not None:
            raise AdapMenError(
                f"The model {self.model.name} stacks {frames} observations of {width} numbers, and the environment's "
                f"have {shape[0]}. Check env, and give it without a frame stack."
            )
        return self.model.bind(observation_space, action_space)


class _Wrapped(SteppingExpert):
    """This expert adds the time feature and stacks frames for the model inside it.

    The time is read from the environment's own TimeLimit, so an expert that needs only the time does not have to be
    asked on every step, and can keep to a budget.
    """

    def __init__(self, expert: ModelExpert, adds_time: bool, first_stack: np.ndarray | None) -> None:
        super().__init__(expert.start | ({} if first_stack is None else {_FRAMES: first_stack}), reads_env=True)
        self._expert, self._adds_time = expert, adds_time
        self._envs: dict[int, Any] = {}
        if hasattr(expert, "q"):
            self.q = self._q

    def begin(self, index: int, env: Any) -> None:
        if self._adds_time and not (hasattr(env, "has_wrapper_attr") and env.has_wrapper_attr("_elapsed_steps")):
            raise AdapMenError(
                "The expert needs a time feature, and the environment has no TimeLimit to read it from. "
                "Register it with max_episode_steps."
            )
        self._envs[index] = env
        super().begin(index, env)
        self._expert.begin(index, env)

    def _frames(self, observations: np.ndarray, copies: np.ndarray | None) -> np.ndarray:
        if not self._adds_time:
            return observations
        envs = [self._envs[copy] for copy in (range(len(observations)) if copies is None else copies.tolist())]
        limits = [env.spec.max_episode_steps if env.spec else _DEFAULT_TIME_LIMIT for env in envs]
        steps = np.array([env.get_wrapper_attr("_elapsed_steps") for env in envs])
        return np.column_stack((observations, 1 - steps / limits))

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        seen = self._frames(observations, copies)
        if (stacks := memory.get(_FRAMES)) is not None:
            stacks[:] = seen = np.hstack((stacks[:, seen.shape[1] :], seen))
        return self._expert.step(seen, memory, copies)

    def _q(self, observations: np.ndarray, actions: Any, copies: np.ndarray) -> Any:
        """Return the Q of the actions. `act` must have been called on the same step, since it updates the stack."""
        if _FRAMES in self.start:
            return self._expert.q(self.memory_of(int(copies.max()) + 1)[_FRAMES][copies], actions)
        return self._expert.q(self._frames(observations, copies), actions)
