"""Waiting for a few of many calls. `ray.wait` would go through all of them each time."""

import queue
import time
import weakref
from collections.abc import Callable
from typing import Any

from adapmen_ray.fleet.actors import Future


class Inbox:
    """A call arrives here when it has finished, and stays for as long as anyone else holds it."""

    def __init__(self) -> None:
        self._arriving = queue.SimpleQueue[weakref.ref[Future[Any]]]()
        self._arrived = weakref.WeakKeyDictionary[Future[Any], None]()

    def watch(self, future: Future[Any]) -> None:
        reference = weakref.ref(future)
        future.when_done(lambda: self._arriving.put(reference))

    def finished(self, is_wanted: Callable[[Future[Any]], bool], timeout: float) -> list[Future[Any]]:
        """Waits for at least one that is wanted, and returns all such."""
        found, deadline = list(filter(is_wanted, self._arrived)), time.monotonic() + timeout
        while True:
            try:
                future = self._arriving.get(not found, max(deadline - time.monotonic(), 0))()
            except queue.Empty:
                return found
            if future is not None and future not in self._arrived:
                self._arrived[future] = None
                if is_wanted(future):
                    found.append(future)
