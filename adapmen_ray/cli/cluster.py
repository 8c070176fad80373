"""This module starts Ray for the length of a command, and handles the signals that end the command."""

import contextlib
import logging
import os
import signal
import sys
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
    """Keep Ray from starting its dashboard's process, which has nothing to do when usage statistics are off.

    Ray has no option for this, so a private function is patched. That saves over a second of every start, and 110 MB.
    If Ray no longer has the function, it starts in its usual way.
    """
    services = sys.modules.get("ray._private.services")
    if os.environ["RAY_USAGE_STATS_ENABLED"] != "0" or not hasattr(services, "start_api_server"):
        return contextlib.nullcontext()
    from unittest import mock

    return mock.patch.object(services, "start_api_server", return_value=("", None))


@contextlib.contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a run saves its work and cleans up when a scheduler stops it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
