"""Where an object lives: in a Ray actor, or in this process. Callers cannot tell which."""

import re
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from threadpoolctl import ThreadpoolController

from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.fleet.parcel import ParcelLostError


class HostLostError(AdapMenError):
    """An actor died, was cut off or hung. Unlike an exception in it, that may not happen again."""


@dataclass(frozen=True)
class _Failure:
    account: str
    kind: type[AdapMenError] = AdapMenError


class _Shell:
    """The actor. It returns errors, since Ray would log a traceback for each one that is raised and never read."""

    def call(self, method: str, *args: Any) -> Any:
        try:
            if method == "__init__":
                self._resident = args[0](*args[1:])
                return None
            return getattr(self._resident, method)(*args)
        except ParcelLostError as error:
            return _Failure(str(error), ParcelLostError)
        except Exception as error:
            return _Failure(account_of(error))


@cache
def _actor_class(name: str) -> Any:
    """A class for each role, so that Ray's dashboard tells them apart."""
    import ray

    return ray.remote(type(name, (_Shell,), {}))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Call:
    """A result that may not be there yet."""

    def __init__(self, host: "Host", pending: Any) -> None:
        self.host, self.pending = host, pending
        self._actor, self._made = host.actor, time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._made

    @property
    def outdated(self) -> bool:
        """Its actor has been replaced since."""
        return self._actor is not self.host.actor

    def result(self) -> Any:
        if isinstance(self._outcome, _Failure):
            raise self._outcome.kind(self._outcome.account)
        return self._outcome

    @cached_property
    def _outcome(self) -> Any:
        if self._actor is None:
            return self.pending
        import ray

        try:
            value = ray.get(self.pending)
        except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
            cause = re.sub(r".*Worker exit detail: |Some common causes.*", "", str(error).strip().splitlines()[-1])
            return _Failure(f"{self.host.name} died. {cause[:300].strip()}", HostLostError)
        return _Failure(f"{self.host.name}: {value.account}", value.kind) if isinstance(value, _Failure) else value


class Host:
    def __init__(self, name: str, role: str, options: dict[str, Any] | None) -> None:
        """`options` are Ray's options for the actor. None keeps the object in this process."""
        self.name, self._role, self._options = name, role, options
        self.actor: Any = None if options is None else self._new_actor()
        self._resident: Any = None

    def _new_actor(self) -> Any:
        return _actor_class(self._role).options(**self._options or {}).remote()

    def replace(self) -> None:
        """Start an empty actor in place of this one."""
        import ray

        ray.kill(self.actor)
        self.actor = self._new_actor()

    def create(self, factory: Callable[..., Any], *args: Any) -> Call:
        if self.actor is not None:
            return self.call("__init__", factory, *args)
        self._resident = factory(*args)
        return Call(self, None)

    def call(self, method: str, *args: Any) -> Call:
        if self.actor is None:
            # As in a Ray actor. On a busy machine, NumPy's threads make a pixel student thirty times slower.
            with _thread_pools().limit(limits=1, user_api="blas"):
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
