"""An interrupt lets the queries in progress finish, so that their answers can be stored."""

import contextlib
import logging
import math
import signal
import sys
import threading
from collections.abc import Iterator
from time import monotonic
from typing import Any

logger = logging.getLogger(__name__)

GRACE_SECONDS = 1  # A request that ends within this is left whole, so that a quick run resumes to the same bits.
_interrupted = threading.Event()


@contextlib.contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Hold the first Ctrl-C back until `raise_if_interrupted`, or until this ends. A second one is raised at once.

    The same goes for SIGTERM where it counts as Ctrl-C, as it does in the command.
    """
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    ours = [number for number in numbers if signal.getsignal(number) is signal.default_int_handler]

    def defer(*_: Any) -> None:
        restore()
        _interrupted.set()
        logger.warning("Stopping, once the answers in progress are stored. Interrupt again to stop at once.")

    def restore() -> None:
        for number in ours:
            if signal.getsignal(number) is defer:  # The user's code may have set a handler of its own.
                signal.signal(number, signal.default_int_handler)

    try:
        try:
            for number in ours:
                signal.signal(number, defer)
            yield
        finally:
            restore()
        raise_if_interrupted()  # Only now, since an interrupt may be deferred up to the moment of `restore`.
    finally:
        if ours:
            _interrupted.clear()


def raise_if_interrupted() -> None:
    if _interrupted.is_set():
        raise KeyboardInterrupt


class StopSign:
    """This tells a runner when to cut one request short: after an interrupt, or once the driver has cancelled it."""

    def __init__(self, on_ray: bool) -> None:
        ray = sys.modules["ray"] if on_ray else None
        self._is_asked = ray.get_runtime_context().is_canceled if ray else _interrupted.is_set
        self._deadline, self._next_look = math.inf, 0.0

    def is_up(self) -> bool:
        if (now := monotonic()) >= self._next_look:  # Asking Ray on every step would slow a quick simulator.
            self._next_look = now + GRACE_SECONDS / 10
            if self._is_asked():
                self._deadline, self._next_look = now + GRACE_SECONDS, math.inf
        return now >= self._deadline
