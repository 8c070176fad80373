"""Building a scene without the parts that only cameras and line detectors see."""

import contextlib
import copy
import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

from metadrive.component.block import base_block
from metadrive.component.lane.circular_lane import CircularLane
from metadrive.component.pgblock.pg_block import PGBlock
from metadrive.utils import config
from metadrive.utils.math import Vector
from metadrive.utils.pg import utils
from panda3d.bullet import BulletWheel

from adapmen_ray.plugins.metadrive.fast import shapes

_PLAIN = frozenset((bool, int, float, str, type, type(None)))


@contextlib.contextmanager
def lean() -> Iterator[None]:
    boxes: dict[tuple[Any, ...], Any] = {}
    measure = utils.get_lanes_bounding_box

    def remembered_box(lanes: Any) -> Any:
        # The builder measures every road again for each lane that it adds. It also moves lanes, so go by their shape.
        key = tuple((*lane.start, *lane.end, lane.length, lane.width) for lane in (lanes[0], lanes[-1]))
        if key not in boxes:
            boxes[key] = measure(lanes)
        return boxes[key]

    with (
        mock.patch.object(utils, "get_lanes_bounding_box", remembered_box),
        # Posing the wheels' scene nodes takes nearly half of the time of the physics.
        mock.patch.dict(BulletWheel.DtoolClassDict, setNode=_skip),
        mock.patch.object(CircularLane, "position", _point_on_arc),
        # Painted lines are thousands of bodies, and this task goes by the route instead.
        mock.patch.multiple(PGBlock, _construct_broken_line=_skip, _construct_continuous_line=_skip),
        mock.patch.object(PGBlock, "_construct_lane", shapes.add_lane),
        mock.patch.object(base_block, "make_polygon_model", shapes.kerb_model),
        mock.patch.object(config, "copy", SimpleNamespace(deepcopy=_copy_of, copy=copy.copy)),
    ):
        yield


def _point_on_arc(lane: Any, longitudinal: float, lateral: float) -> Any:
    phase = lane.direction * longitudinal / lane.radius + lane.start_phase
    distance = lane.radius + lateral * lane.direction
    return Vector((lane.center[0] + distance * math.cos(phase), lane.center[1] + distance * math.sin(phase)))


def _copy_of(value: Any) -> Any:
    """`deepcopy`, but quick on the nested settings of which each vehicle takes many copies."""
    kind = type(value)
    if kind is dict:
        return {key: each if type(each) in _PLAIN else _copy_of(each) for key, each in value.items()}
    if kind is config.Config:
        twin = object.__new__(kind)
        vars(twin).update(_copy_of(vars(value)))
        vars(twin).update({key: each for key, each in twin._config.items() if key in vars(twin)})
        return twin
    return set(value) if kind is set else copy.deepcopy(value)


def _skip(*_: Any) -> None:
    """Stands in for a step of the build."""
