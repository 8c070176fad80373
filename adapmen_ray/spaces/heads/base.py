"""Define all that the package may ask about a kind of action."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.settings.sections import ThresholdSettings
from adapmen_ray.transfers import Array, namespace_of

if TYPE_CHECKING:
    from torch import Generator, Tensor

Mistake = Callable[[np.ndarray], np.ndarray]
# Until a label shows an unbounded number's unit, the student gives next to 0, and any miss counts as one half-range.
UNKNOWN_UNIT = 2.0**-60


class BadAnswerError(Exception):
    """An expert's answer is not valid.

    The message says what it gave and what was needed, and follows the words "The expert's act".
    """


class ActionHead(ABC):
    """An ActionHead links a network's `outputs`, a batch of `actions` in one array, and the `targets` of a loss.

    What a rollout needs is written on the Array API, and takes NumPy's arrays or a simulator's tensors. Most actors
    never import torch, so the methods for training import it where they need it.
    """

    space: spaces.Space[Any]
    size: int  # Outputs in a row.
    shape: tuple[int, ...]  # Of one action in the array.
    dtype: np.dtype[Any]
    is_metric = False  # Near actions have near effects, so `separation` means something.
    has_unbounded = False  # The space does not say what unit some of its numbers have.
    takes_masks = False  # Each output is the score of one choice.
    has_q_table = False  # A Q gives a value for each action, and does not take one as input.

    # Acting.

    @abstractmethod
    def decode(self, outputs: Array) -> Array:
        """Return the student's actions for the network's outputs."""

    @abstractmethod
    def targets(self, actions: Array) -> Array:
        """Return the actions in the network's units."""

    def unpack(self, actions: Array) -> Any:
        """Return the batch in the form that Gymnasium's vector environments take."""
        return actions

    def each(self, actions: np.ndarray) -> Any:
        """Split the batch into one action for each environment."""
        return actions

    def from_policy(self, outputs: Array) -> Array:
        """Return the actions for the outputs of another library's policy network."""
        return self.decode(outputs)

    def unbounded_numbers(self, actions: np.ndarray) -> np.ndarray:
        """Return the actions' unbounded numbers, from which their units are estimated, with a column for each output.

        Where the space already gives a unit, the column is 0.5, which leaves that unit as it is.
        """
        return np.full((len(actions), self.size), 0.5)

    @property
    def continuous(self) -> np.ndarray:
        """Return a flag for each output, which is true if it is a number of the action and not a score."""
        return np.zeros(self.size, bool)

    @property
    def squashed(self) -> np.ndarray:
        """Return a flag for each output, which is true if a tanh keeps it to its bounds."""
        return self.continuous & (self.unbounded_numbers(np.zeros((1, *self.shape), self.dtype))[0] != 0)

    def set_units(self, units: np.ndarray) -> None:  # noqa: B027
        """Set a unit for each output. In every measure and loss, it stands in for that number's half-range."""

    # Reading an expert's answers.

    def copy_answer(self, answer: Any) -> Any:
        """Copy one action, so that it is safe from an expert that reuses its arrays."""
        return np.array(answer)

    def join_answers(self, answers: Sequence[Any]) -> Any:
        """Join the results of `copy_answer` into a batch that `read_actions` takes."""
        return answers

    @abstractmethod
    def read_actions(self, answer: Any, count: int) -> np.ndarray:
        """Return an expert's answer as an array. Raise BadAnswerError for anything but `count` valid actions."""

    @abstractmethod
    def read_distribution(self, answer: Any, count: int) -> Any:
        """Return the expert's distribution in the form that `divergence` reads, or raise BadAnswerError."""

    # Measuring, with one number for each row.

    @abstractmethod
    def beliefs(self, outputs: np.ndarray) -> np.ndarray:
        """Return what the members of an ensemble can disagree about: probabilities, or actions in half-ranges."""

    @abstractmethod
    def distance(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return how far the student is from the targets: its chance of another action, or a length in half-ranges."""

    @abstractmethod
    def divergence(self, outputs: Array, actions: Array, distribution: Any, spread: float) -> Array:
        """Return a bound on the TV between the student and an expert, which with no `distribution` is certain."""

    def separation(self, first: Array, second: Array) -> Array:
        """Return the distance between two actions, in half-ranges of their continuous numbers."""
        return namespace_of(first).zeros(len(first), device=first.device)

    # Being wrong on purpose.

    @abstractmethod
    def explore(self, outputs: np.ndarray, noise: float, generator: np.random.Generator) -> np.ndarray:
        """Return outputs that decode to a sample of the student's policy.

        `noise` is a continuous action's deviation.
        """

    def random_outputs(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return outputs that decode to uniformly drawn actions."""
        return self.explore(np.zeros((count, self.size), np.float32), 0, generator)

    @abstractmethod
    def draw_mistake(self, generator: np.random.Generator) -> Mistake:
        """Draw one fixed way to change an action, of the kind that a student gets wrong."""

    # Training, on tensors.

    def send_constants(self, like: "Tensor") -> None:  # noqa: B027
        """Send what the loss needs to that tensor's device, so that no gradient step has to."""

    @abstractmethod
    def loss(self, outputs: "Tensor", targets: "Tensor", huber: float | None) -> "Tensor":
        """Return the loss that the student minimises."""

    def unsaturated(self, outputs: "Tensor", targets: "Tensor") -> "Tensor":
        """Return the same outputs, arranged so that a loss's gradient reaches them as if no tanh lay between."""
        return outputs

    @abstractmethod
    def errors(self, outputs: "Tensor", targets: "Tensor", settings: ThresholdSettings) -> np.ndarray:
        """Return each row's part of ε_b."""

    @abstractmethod
    def predict(self, outputs: "Tensor") -> "Tensor":
        """Return the student's own actions, in the form of targets."""

    @abstractmethod
    def to_actions(self, targets: "Tensor") -> Any:
        """Turn targets back into actions, in the form that `unpack` gives."""

    def embed(self, targets: "Tensor") -> "Tensor":
        """Return the targets as `size` numbers a row, for a critic's input."""
        return targets

    @abstractmethod
    def relax(self, outputs: "Tensor", noise: float, generator: "Generator") -> "Tensor":
        """Return the student's policy in the form that `embed` gives, with a gradient."""


def read_numbers(answer: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the answer as numbers of that shape, or raise BadAnswerError.

    Axes of length one may be missing or extra.
    """
    try:
        array = np.array(answer)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    is_numeric = array.dtype.kind in "biuf"
    if is_numeric:
        if array.shape == shape:
            return array
        if array.squeeze().shape == tuple(side for side in shape if side != 1):
            return array.reshape(shape)
    given = f"shape {array.shape}" if is_numeric else f"{answer!r:.80}"
    raise BadAnswerError(f"gave {given}, but this batch needs numbers of shape {shape}")


def outside(actions: np.ndarray, space: spaces.Space[Any]) -> BadAnswerError:
    shown = np.array2string(actions, threshold=8).replace("nan", "NaN")
    return BadAnswerError(f"gave the action {shown}, which is not in {space}")


def any_of(chances: Array) -> Array:
    """Return, for each row, the chance that at least one of its independent events happens."""
    return 1 - (1 - chances).prod(1)
