"""Recorded episodes in place of a rollout, for BC with no expert present."""

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.messages import Chunk, Rows


def replay(recording: Rows, version: int, steps: int, first: bool) -> Chunk:
    """The first chunk brings every row. The rest only let the learner go on through its `steps`."""
    labels = {name: values[: len(values) if first else 0] for name, values in recording.items()}
    seconds = dict.fromkeys(("environment", "student", "expert", "gate"), 0.0)
    return Chunk(version, steps, 0, 0, gaps.histogram(np.zeros(0)), labels, [], seconds)
