"""Ray, for the length of a command."""

import contextlib
import logging
import os
from collections.abc import Iterator


@contextlib.contextmanager
def ray_for(actors: int) -> Iterator[None]:
    """Join the cluster that Ray finds, or start a local one. With no actors there is none."""
    if actors == 0:
        yield
        return
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    if ray.is_initialized():
        yield
        return
    ray.init(include_dashboard=False, logging_level=logging.ERROR)
    try:
        yield
    finally:
        ray.shutdown()
