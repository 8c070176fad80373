"""An actor reaches the run's journal from any node."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from adapmen_ray.fleet.placement import on_node, this_node
from adapmen_ray.runs.journal import Journal


@dataclass(frozen=True)
class JournalPlace:
    """This says where a run's journal is."""

    journal: Journal
    node: str | None  # The driver's, if the actors run on Ray.

    def caller(self) -> Callable[..., None]:
        """Return a function that runs a method of the journal from this process."""
        if self.node is None or self.node == this_node():
            return lambda method, *arguments: method(self.journal, *arguments)
        import ray

        return lambda method, *arguments: ray.get(_running_on(self.node, method).remote(self.journal, *arguments))


@cache
def _running_on(node: str, method: Callable[..., None]) -> Any:
    import ray

    # A second try could write the entry twice.
    return ray.remote(method).options(**on_node(node), max_retries=0)
