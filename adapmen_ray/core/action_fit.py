"""Find the scale on which the expert's actions vary, so that the student learns only what is left to learn.

A motor may hover at 1,800 of 2,500, and a joint's target may be its angle plus a little. The network gives the
difference from the labels' mean or from a linear fit to them, in units of that difference's spread.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from adapmen_ray.core.messages import Rows
from adapmen_ray.spaces.heads.base import UNKNOWN_UNIT, ActionHead
from adapmen_ray.students.action_map import ActionMap

if TYPE_CHECKING:
    from adapmen_ray.students.network import Network

_GROWTH = 1.2  # The linear fit is repeated when the labels have grown by this factor.
_FOLDS, _FEWEST_LABELS, _MOST_INPUTS = 4, 20, 512
_RIDGES = np.logspace(-6, 0, 4)
_SHARPNESS = 8  # A fit that explains the share R² of an action counts with the weight R² to this power.
_LEAST_TRUST = 0.1  # A weaker shortcut is not worth the time that it takes on each step.
_LEAST_DEVIATION = 1e-4  # As a share of the action's size or half-range. Less is lost in rounding.


class ActionFit:
    """This keeps the gains of the linear fit, and gives the networks their centres and units."""

    def __init__(self, head: ActionHead, inputs: int) -> None:
        self._head, self._gains, self._labels_seen = head, np.zeros((inputs, head.size)), 0

    def refit(self, vectors: np.ndarray, actions: np.ndarray, labels: int) -> None:
        """Fit anew to a sample of the labels, in the order of their steps, if they have grown enough."""
        if labels >= max(_GROWTH * self._labels_seen, _FEWEST_LABELS) and 0 < len(self._gains) <= _MOST_INPUTS:
            self._gains, self._labels_seen = trusted_gains(vectors, actions) * self._head.continuous, labels

    def apply_to(
        self,
        networks: Collection["Network"],
        vectors: np.ndarray,
        actions: np.ndarray,
        spreads: np.ndarray,
        piecewise: Collection["Network"] = (),
    ) -> None:
        """Set what follows from a sample of the labels. `spreads` are the actions' deviations in all of them."""
        linear, head = vectors @ self._gains, self._head
        sizes = np.maximum(np.abs(actions).max(0), head.squashed)
        # A sample may miss the few labels in which a gripper closes.
        rest = np.max([(actions - linear).std(0), spreads / 100, _LEAST_DEVIATION * sizes], 0).clip(UNKNOWN_UNIT / 2)
        for network in (each for each in networks if each.centres_actions):
            mean, scale = network.normalisation()
            shortcut, offsets = self._gains.T * scale, mean @ self._gains - linear.mean(0)
            fit = actions.mean(0), rest, shortcut, offsets, linear.std(0)
            network.set_action_map(ActionMap.of(head, *fit, clips=network in piecewise))

    def left_to_learn(self, vectors: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return what the linear fit leaves of the actions, with each continuous number in its own deviations."""
        rest = actions - vectors @ self._gains
        return rest / np.where(self._head.continuous & (rest.std(0) > 1e-6 * np.abs(rest).max(0)), rest.std(0), 1)

    def state(self) -> Rows:
        return {"gains": self._gains, "seen": np.array(self._labels_seen)}

    def restore(self, state: Rows) -> None:
        self._gains, self._labels_seen = state["gains"], int(state["seen"])


def trusted_gains(vectors: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return the gains of a ridge regression, shrunk to 0 for each action that is not nearly linear in the vectors.

    Neighbouring labels are nearly the same, so a fit is judged on whole stretches that it has not seen.
    """
    scales = np.maximum(vectors.std(0), 1e-6 * np.abs(vectors).max(0) + 1e-15)
    inputs, errors = (vectors - vectors.mean(0)) / scales, 0.0
    for held_out in np.array_split(np.arange(len(inputs)), _FOLDS):
        seen, answers = np.delete(inputs, held_out, 0), np.delete(actions, held_out, 0)
        predicted = (inputs[held_out] - seen.mean(0)) @ _ridge_fits(seen, answers) + answers.mean(0)
        errors = errors + np.square(predicted - actions[held_out]).sum(1)
    best, outputs = np.argmin(errors, 0), np.arange(actions.shape[1])
    explained = 1 - np.min(errors, 0) / np.maximum(len(actions) * actions.var(0), 1e-300)
    trust = explained.clip(0, 1) ** _SHARPNESS
    return _ridge_fits(inputs, actions)[best, :, outputs].T * np.where(trust > _LEAST_TRUST, trust, 0) / scales[:, None]


def _ridge_fits(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the gains for each of the ridges."""
    centred = inputs - inputs.mean(0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(inputs))
    moments = directions.T @ (centred.T @ (targets - targets.mean(0))) / len(inputs)
    return directions @ (moments / (variances + _RIDGES[:, None])[..., None])
