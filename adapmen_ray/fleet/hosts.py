"""Where an object lives: in a Ray actor, or in this process. Callers cannot tell which."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

from adapmen_ray.errors import AdapMenError, account_of


@dataclass(frozen=True)
class _Failure:
    account: str


class _Shell:
    """The actor. It returns errors, since Ray would log a traceback for each one that is raised and never read."""

    def call(self, method: str, *args: Any) -> Any:
        try:
            if method == "__init__":
                self._resident = args[0](*args[1:])
                return None
            return getattr(self._resident, method)(*args)
        except Exception as error:
            return _Failure(account_of(error))


@cache
def _actor_class(name: str) -> Any:
    """A class for each role, so that Ray's dashboard tells them apart."""
    import ray

    return ray.remote(type(name, (_Shell,), {}))


class Call:
    """A result that may not be there yet."""

    def __init__(self, host: "Host", pending: Any) -> None:
        self.host, self.pending = host, pending

    def result(self) -> Any:
        if self.host.actor is None:
            return self.pending
        import ray

        try:
            value = ray.get(self.pending)
        except ray.exceptions.RayActorError as error:
            raise AdapMenError(f"{self.host.name} died. Check its memory and Ray's logs. {error}") from None
        if isinstance(value, _Failure):
            raise AdapMenError(f"{self.host.name}: {value.account}")
        return value


class Host:
    def __init__(self, name: str, role: str, options: dict[str, Any] | None) -> None:
        """`options` are Ray's options for the actor. None keeps the object in this process."""
        self.name = name
        self.actor = None if options is None else _actor_class(role).options(**options).remote()
        self._resident: Any = None

    def create(self, factory: Callable[..., Any], *args: Any) -> Call:
        if self.actor is not None:
            return self.call("__init__", factory, *args)
        self._resident = factory(*args)
        return Call(self, None)

    def call(self, method: str, *args: Any) -> Call:
        if self.actor is None:
            return Call(self, getattr(self._resident, method)(*args))
        return Call(self, self.actor.call.remote(method, *args))


def finished(calls: Collection[Call], timeout: float | None = None) -> list[Call]:
    """Wait for at least one of the calls, and return all that have finished."""
    if not calls or next(iter(calls)).host.actor is None:
        return list(calls)
    import ray

    references = [call.pending for call in calls]
    ray.wait(references, timeout=timeout)
    ready = set(ray.wait(references, num_returns=len(references), timeout=0)[0])
    return [call for call in calls if call.pending in ready]


def gather(calls: list[Call]) -> list[Any]:
    """All the results. The first failure is raised as soon as it comes."""
    results: dict[Call, Any] = {}
    while len(results) < len(calls):
        results |= {call: call.result() for call in finished([call for call in calls if call not in results])}
    return [results[call] for call in calls]


def stop(hosts: list[Host]) -> None:
    """Let each host close its environments, but do not wait long for one that is busy."""
    for host in hosts:
        if host._resident is not None:
            host._resident.close()
    if actors := [host.actor for host in hosts if host.actor is not None]:
        import ray

        if ray.is_initialized():
            closing = [actor.call.remote("close") for actor in actors]
            ray.wait(closing, num_returns=len(closing), timeout=1)
            for actor in actors:
                ray.kill(actor)
