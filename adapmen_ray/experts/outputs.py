"""Find the action among a network's outputs, which may also give values, samples or a distribution's parameters."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.masks import masked
from adapmen_ray.spaces.nesting import KeyPath, leaves_of, nest
from adapmen_ray.students.layers import Layers, layer, run

Outputs = dict[str, np.ndarray]  # By name or position, each with a row for each observation.

RUNS = 16  # A network that draws random numbers is run this often on its first input, to see which outputs vary.
SPREAD_LAYER = re.compile(r"(std|sigma)\w*\.(\d+\.)?weight")
_CERTAIN = re.compile(r"determin|greedy")
_MEAN = re.compile(r"mean|(?<![a-z])(mu|loc|mode)(?![a-z])")
_SCORES = re.compile(r"logit|prob|dist")
_NO_ACTION = re.compile(r"value|log_?p|entropy|std|sigma|scale$|(?<![a-z])(log_?)?var|hidden|shape|version|memory")


def to_actions(output: str | None, space: spaces.Space[Any], has_spread: bool) -> Layers:
    """Return the layers that turn a last layer's values into actions, as `expert_output` says.

    With `has_spread`, the second half of the values describes the distribution's spread.
    """
    if not isinstance(space, spaces.Box):
        return ()
    if output == "beta":
        if not has_spread:
            raise AdapMenError("expert_output=beta needs two outputs for each action, and the model has one. Drop it.")
        return (layer("beta_mean"),)
    head, layers = BoxHead(space), [layer("first_half")] if has_spread else []
    if output in ("tanh", "scaled-tanh"):
        layers.append(layer("tanh"))
    return (*layers, layer("rescale", head.half_range, head.centre)) if output == "scaled-tanh" else tuple(layers)


def warn_of_a_guess(name: str, rival: str) -> None:
    others = {
        "beta": "If it is a Beta policy, set expert_output=beta",
        "tanh": "If a tanh follows, as in SAC and TD3, set expert_output=tanh, or scaled-tanh if the result is then "
        "stretched to the bounds",
    }
    findings.warn(
        "guessed-output",
        f"{name} does not say how its output becomes an action, so its mean is taken as it is. {others[rival]}. "
        "Otherwise set expert_output=linear.",
    )


class ActionReader:
    """An ActionReader chooses the outputs that hold the action, and reads them on each call."""

    def __init__(self, space: spaces.Space[Any], runs: Sequence[Outputs], output: str | None) -> None:
        """`runs` are the outputs of one or more calls on the same input, and `output` is `expert_output`."""
        self._space, self._output = space, output
        self._parts: dict[KeyPath, _Part] = {}
        named = {path: _named_after(path, runs[0]) for path, _ in leaves_of(space)}
        if all(named.values()):
            self._parts = {path: _Part(leaf, runs, named[path], output) for path, leaf in leaves_of(space)}
        else:
            self._parts = {(): _Part(space, runs, list(runs[0]), output)}
        self.names = [part.name for part in self._parts.values()]
        self.fits = all(part.fits for part in self._parts.values())

    def __call__(self, outputs: Outputs, masks: np.ndarray | None = None) -> Any:
        if whole := self._parts.get(()):
            return whole.read(outputs, masks)
        return nest(self._space, lambda path: self._parts[path].read(outputs, None))

    @property
    def output_and_layers(self) -> tuple[str, Layers]:
        """Return the name of the output that holds the whole action, and the layers that follow it."""
        return self._parts[()].name, self._parts[()].layers

    def report(self, name: str, has_spread_layer: bool) -> None:
        """Warn of whatever had to be guessed. `has_spread_layer` says that some layer is named like a deviation's."""
        parts = self._parts.values()
        if any(part.is_sampled for part in parts):
            findings.warn(
                "sampled-expert",
                f"{name} gives different actions for the same observation, and no deterministic output was found. A "
                "student learns their average. Make the model give its mean or its best action.",
            )
        if self._output is None and any(part.is_a_guess(has_spread_layer) for part in parts):
            warn_of_a_guess(name, "tanh")
        if isinstance(self._space, spaces.Dict) and len(self._space) > 1 and () in self._parts:
            findings.warn(
                "guessed-keys",
                f"{name} gives the whole action as one vector, so its keys are taken to be in the environment's order: "
                f"{', '.join(self._space)}. Give it an output named after each key.",
            )


def _named_after(path: KeyPath, outputs: Outputs) -> list[str]:
    ending = re.compile(rf"(^|/|actions?[_.]){re.escape('/'.join(map(str, path)))}(/deterministic)?$")
    return [name for name in outputs if not path or ending.search(name)]


class _Part:
    """A _Part reads one output, as the whole action or as one leaf of a nested one."""

    def __init__(self, space: spaces.Space[Any], runs: Sequence[Outputs], names: list[str], output: str | None) -> None:
        self._head, first = head_for(space), runs[0]
        self._width, self._is_box = math.prod(self._head.shape), isinstance(space, spaces.Box)
        fitting = [name for name in names if self._can_read(first[name])]
        varying = [name for name in fitting if any(not np.array_equal(each[name], first[name]) for each in runs[1:])]
        ranked = sorted(fitting, key=lambda name: (*_rank(name), first[name][0].size == 2 * self._width))
        self.fits, self.name = bool(ranked), (ranked or names)[0]
        self._replaces_a_sample = False
        if self.name in varying:
            steady = [name for name in ranked if name not in varying and not _NO_ACTION.search(name.lower())]
            if centre := self._centre_of(self.name, steady, runs):
                self.name, self._replaces_a_sample = centre, True
        self.is_sampled = self.name in varying
        self._has_spread = self._is_box and first[self.name][0].size == 2 * self._width
        self.layers = to_actions(output, space, self._has_spread)
        self._is_one_of_a_pair = len(names) == 2 and first[names[0]].shape == first[names[1]].shape

    def _can_read(self, values: np.ndarray) -> bool:
        width = values[0].size
        if self._is_box:
            return width in (self._width, 2 * self._width)
        if width == self._width:
            return self._head.is_metric or bool((values == values.round()).all())
        return width == self._head.size

    def _centre_of(self, sampled: str, steady: list[str], runs: Sequence[Outputs]) -> str | None:
        """Return the steady output around which the samples lie, as its name or its values show."""
        for name in steady:
            if not self._is_box or _MEAN.search(name.lower()):
                return name
        samples = np.array([_rows(each[sampled])[:, : self._width] for each in runs])
        misses = {
            name: np.mean(np.abs(_rows(runs[0][name])[:, : self._width] - samples.mean(0)) / (samples.std(0) + 1e-9))
            for name in steady
        }
        return min((name for name in steady if misses[name] < 1), key=misses.__getitem__, default=None)

    def is_a_guess(self, has_spread_layer: bool) -> bool:
        """Say whether the output is a distribution's mean, which may be meant to pass through a tanh."""
        name, head = self.name.lower(), self._head
        if self._has_spread or not isinstance(head, BoxHead):
            return self._has_spread
        if not head.bounded.any() or "action" in name or _CERTAIN.search(name):
            return False
        # With one action, a pair may also be the action and a value.
        is_mean_and_spread = self._is_one_of_a_pair and (self._width > 1 or has_spread_layer) and not self.is_sampled
        return bool(_MEAN.search(name)) or self._replaces_a_sample or is_mean_and_spread

    def read(self, outputs: Outputs, masks: np.ndarray | None) -> Any:
        head, values = self._head, run(self.layers, _rows(outputs[self.name]))
        if values.shape[1] == self._width:
            return head.unpack(values.reshape(len(values), *head.shape))
        if values.shape[1] == head.size:  # It gives a score for each choice.
            return head.unpack(head.decode(masked(values, masks)))
        return outputs[self.name]  # Whoever checks the answer names its shape.


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def _rank(name: str) -> tuple[bool, bool, bool]:
    """Return a key that sorts the likeliest names of an action first."""
    name = name.lower()
    is_an_action = "action" in name and not (_MEAN.search(name) or _SCORES.search(name))
    return bool(_NO_ACTION.search(name)), not _CERTAIN.search(name), not is_an_action
