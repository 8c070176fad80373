"""Start Ray for as long as a piece of work needs it."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def ray_for(is_needed: bool) -> Iterator[None]:
    """Join the cluster that Ray finds, or start a local one. A Ray that the program has started is left as it is."""
    if not is_needed:
        yield
        return
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    if ray.is_initialized():
        yield
        return
    try:
        # Ray sets a handler of its own for SIGTERM, so the program's is put back.
        with _without_the_dashboards_process(), handling_sigterm(signal.getsignal(signal.SIGTERM)):
            ray.init(include_dashboard=False, logging_level=logging.ERROR)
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
def handling_sigterm(handler: Any) -> Iterator[None]:
    """Use this handler for SIGTERM within the block, and the earlier one after it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
