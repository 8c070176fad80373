"""This module makes MetaDrive build a scene without the parts that only cameras and line detectors see."""

import contextlib
import copy
import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from metadrive.component import pg_space
from metadrive.component.block import base_block
from metadrive.component.lane.abs_lane import AbstractLane
from metadrive.component.lane.circular_lane import CircularLane
from metadrive.component.pgblock import create_pg_block_utils, intersection, ramp
from metadrive.component.pgblock.pg_block import PGBlock
from metadrive.utils import config, random_utils
from metadrive.utils.math import Vector
from panda3d.bullet import BulletWheel

from adapmen_ray.plugins.metadrive.fast import shapes
from adapmen_ray.plugins.metadrive.fast.crossings import Crossings

_PLAIN = frozenset((bool, int, float, str, type, type(None)))
_stock_draw = pg_space.Box.sample


@contextlib.contextmanager
def lean() -> Iterator[None]:
    crossings = Crossings()
    with (
        mock.patch.object(create_pg_block_utils, "check_lane_on_road", crossings.lane_crosses_a_road),
        mock.patch.object(intersection, "check_lane_on_road", crossings.lane_crosses_a_road),
        mock.patch.object(ramp, "check_lane_on_road", crossings.lane_crosses_a_road),
        mock.patch.object(random_utils, "np", SimpleNamespace(random=SimpleNamespace(RandomState=_blank_generator))),
        mock.patch.object(pg_space.Box, "sample", _draw_parameter),
        # Posing the wheels' scene nodes takes nearly half of the time of the physics.
        mock.patch.dict(BulletWheel.DtoolClassDict, setNode=_skip),
        mock.patch.object(CircularLane, "position", _point_on_arc),
        # Painted lines are thousands of bodies, and this task goes by the route instead.
        mock.patch.multiple(PGBlock, _construct_broken_line=_skip, _construct_continuous_line=_skip),
        mock.patch.object(AbstractLane, "get_polyline", _skip),
        mock.patch.object(PGBlock, "_construct_lane", shapes.add_lane),
        mock.patch.object(base_block, "make_polygon_model", shapes.kerb_model),
        mock.patch.object(config, "copy", SimpleNamespace(deepcopy=_copy_of, copy=copy.copy)),
    ):
        yield


class _NoEntropy(np.random.bit_generator.ISeedSequence):
    """This seed sequence gives a state of zeros, because NumPy would spend 0.2 ms on mixing a real one."""

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return [0] * n_words


def _blank_generator() -> np.random.RandomState:
    """Return a generator with no entropy. MetaDrive makes one for each parameter of each object, and then seeds it."""
    return np.random.RandomState(np.random.MT19937(_NoEntropy()))  # type: ignore[arg-type]


def _draw_parameter(space: Any) -> np.ndarray:
    """Draw a parameter as MetaDrive does, with a short cut for the usual case of one bounded float."""
    if space.shape == (1,) and space.dtype.kind == "f" and space.bounded_below[0] and space.bounded_above[0]:
        return np.array([space.np_random.uniform(float(space.low[0]), float(space.high[0]))], space.dtype)
    return _stock_draw(space)


def _point_on_arc(lane: Any, longitudinal: float, lateral: float) -> Any:
    phase = lane.direction * longitudinal / lane.radius + lane.start_phase
    distance = lane.radius + lateral * lane.direction
    return Vector((lane.center[0] + distance * math.cos(phase), lane.center[1] + distance * math.sin(phase)))


def _copy_of(value: Any) -> Any:
    """Return a deep copy. This is quicker than `deepcopy` on the nested settings that each vehicle copies often."""
    kind = type(value)
    if kind is dict:
        return {key: each if type(each) in _PLAIN else _copy_of(each) for key, each in value.items()}
    if kind is config.Config:
        twin = object.__new__(kind)
        vars(twin).update(_copy_of(vars(value)))
        vars(twin).update({key: each for key, each in twin._config.items() if key in vars(twin)})
        return twin
    return set(value) if kind is set else copy.deepcopy(value)


def _skip(*_: Any, **__: Any) -> None:
    """Do nothing, in place of a step of the build that this task does not need."""
