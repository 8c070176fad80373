"""This package has one action head for each kind of action space."""

from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.heads.binary import MultiBinaryHead
from adapmen_ray.spaces.heads.box import BoxHead, IntegerBoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.spaces.heads.product import MultiDiscreteHead, NestedHead
from adapmen_ray.spaces.layout import leaves_of, parts_of


def head_for(space: spaces.Space[Any]) -> ActionHead:
    if isinstance(space, spaces.Discrete):
        return DiscreteHead(space)
    if isinstance(space, spaces.Box):
        return BoxHead(space) if np.issubdtype(space.dtype, np.floating) else IntegerBoxHead(space)
    if isinstance(space, spaces.MultiDiscrete):
        return MultiDiscreteHead(space)
    if isinstance(space, spaces.MultiBinary):
        return MultiBinaryHead(space)
    if parts_of(space):
        return NestedHead(space, {path: head_for(leaf) for path, leaf in leaves_of(space)})
    raise AdapMenError(
        f"The action space {space} is not supported. Wrap it as a Box, a Discrete, a MultiDiscrete, "
        "a MultiBinary, or a Dict or Tuple of those."
    )
