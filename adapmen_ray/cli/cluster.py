"""Ray and the signals that end it, for the length of a command."""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def ray_for(is_needed: bool) -> Iterator[None]:
    """Join the cluster that Ray finds, or start a local one."""
    if not is_needed:
        yield
        return
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    if ray.is_initialized():
        yield
        return
    try:
        with _without_the_dashboards_process():
            ray.init(include_dashboard=False, logging_level=logging.ERROR)
        with sigterm_as_interrupt():  # Ray has just set a handler of its own.
            yield
    finally:
        ray.shutdown()


def _without_the_dashboards_process() -> contextlib.AbstractContextManager[object]:
    """With no dashboard it only reports usage statistics. Ray starts it even if those are off, and waits 2 s for it."""
    if os.environ["RAY_USAGE_STATS_ENABLED"] != "0":
        return contextlib.nullcontext()
    from unittest import mock

    return mock.patch("ray._private.services.start_api_server", return_value=("", None))


@contextlib.contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """A scheduler's SIGTERM then saves and cleans up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
