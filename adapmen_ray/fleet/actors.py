"""An object lives in a Ray actor or in this process, and its callers cannot tell which."""

import concurrent.futures
import queue
import re
import time
import weakref
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

from threadpoolctl import ThreadpoolController

from adapmen_ray import findings
from adapmen_ray.collector import making_lasting_objects
from adapmen_ray.errors import AdapMenError, RemoteTracebackError, account_of, full_traceback
from adapmen_ray.fleet.objects import ObjectLostError
from adapmen_ray.fleet.shipping import UserCode

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")


class ActorLostError(AdapMenError):
    """An actor died, was cut off or hung. Unlike an exception in it, that may not happen again."""


class NodeLostError(ActorLostError):
    """The actor is not to blame: Ray places replacements on a dead node until it has given that node up."""


@dataclass(frozen=True)
class _Failure:
    """This is an error as plain data, which any process can unpickle."""

    account: str
    kind: type[AdapMenError] = AdapMenError
    traceback: str = ""


@dataclass(frozen=True)
class _WithFindings:
    """This is a reply with all that the actor has found so far. Each has them all, since some are never read."""

    value: Any
    found: tuple[findings.Finding, ...]


def _bare(value: Any) -> Any:
    return value.value if isinstance(value, _WithFindings) else value


class _Shell:
    """This Ray actor returns errors, since Ray would log a traceback for each one that is raised and never read."""

    _failed_start: _Failure | None = None

    def __init__(self) -> None:
        self._outbox = findings.open_outbox()

    def _reply(self, value: Any) -> Any:
        return _WithFindings(value, found) if (found := self._outbox.found) else value

    def install(self, code: UserCode) -> None:
        code.install()

    def create(self, factory: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            with making_lasting_objects():
                self._resident = factory(*args, **kwargs)
        except Exception as error:
            self._failed_start = _failure_of(error)
        return self._reply(self._failed_start)

    def call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        if self._failed_start:
            return self._failed_start
        try:
            # An argument may be another call's reply.
            return self._reply(getattr(self._resident, method)(*map(_bare, args), **kwargs))
        except Exception as error:
            return self._reply(_failure_of(error))


def _failure_of(error: Exception) -> _Failure:
    kind = ObjectLostError if isinstance(error, ObjectLostError) else AdapMenError
    return _Failure(account_of(error), kind, full_traceback(error))


@cache
def _actor_class(name: str) -> Any:
    """Make a class for each role, so that Ray's dashboard tells them apart."""
    import ray

    return ray.remote(type(name, (_Shell,), {}))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Future(Generic[R]):
    """A future is the result of a call, which may not be there yet."""

    def __init__(self, actor: "Actor[Any]", pending: Any) -> None:
        self.actor, self.pending = actor, pending
        self._handle, self._made = actor.handle, time.monotonic()
        self._watched: concurrent.futures.Future[Any] | None = None
        self._outcome: tuple[Any, ...] = ()
        if actor.on_call:
            actor.on_call(self)

    def when_done(self, callback: Callable[[], None]) -> None:
        """Register a callback, which may run in another thread. A future takes one, and ignores any later one."""
        if self._handle is None:
            callback()
        elif self._watched is None:
            self._watched = self.pending.future()
            self._watched.add_done_callback(lambda _: callback())

    def cancel(self) -> None:
        """Drop the call if it has not begun. One that is running can see that it is cancelled, and end early."""
        if self._handle is not None:
            import ray

            ray.cancel(self.pending, recursive=False)

    def as_argument(self) -> R:
        """Return an argument for another call, which gets the result without its passing through this process."""
        return self.pending

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._made

    @property
    def overdue(self) -> bool:
        """Say whether the call has passed its actor's timeout. Its result is then the loss of the actor."""
        return self.actor.timeout is not None and self.seconds > self.actor.timeout

    @property
    def outdated(self) -> bool:
        """Say whether its actor has been replaced since the call."""
        return self._handle is not self.actor.handle

    def result(self) -> R:
        if not self._outcome:  # Before Python 3.12, a cached property would make all threads wait for one lock.
            self._outcome = (self._wait(),)
        if isinstance(failure := self._outcome[0], _Failure):
            raise failure.kind(failure.account) from RemoteTracebackError(f"\n{failure.traceback}")
        return self._outcome[0]

    def _wait(self) -> Any:
        if self._handle is None:
            return self.pending
        import ray

        timeout = self.actor.timeout and max(self.actor.timeout - self.seconds, 1)
        try:
            value = self._watched.result(timeout) if self._watched else ray.get(self.pending, timeout=timeout)
        except (ray.exceptions.GetTimeoutError, concurrent.futures.TimeoutError):
            return _Failure(f"{self.actor.name} gave no answer in {self.seconds:.0f} s.", ActorLostError)
        except ray.exceptions.OutOfMemoryError as error:
            return _Failure(f"{self.actor.name} was killed, as its node ran low on memory.", ActorLostError, str(error))
        except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
            if "its node has died" in str(error):  # Ray's error has no field for this.
                return _Failure(f"{self.actor.name} was lost with its node.", NodeLostError, str(error))
            cause = re.sub(r".*Worker exit detail: |Some common causes.*", "", str(error).strip().splitlines()[-1])
            return _Failure(f"{self.actor.name} died. {cause[:300].strip()}", ActorLostError, str(error))
        if isinstance(value, _WithFindings):
            for finding in value.found:
                findings.report(finding)
            value = value.value
        if isinstance(value, _Failure):
            return _Failure(f"{self.actor.name}: {value.account}", value.kind, value.traceback)
        return value


class Actor(Generic[T]):
    """An actor holds one object. `actor.call(Class.method, ...)` calls it, in a form that mypy checks."""

    def __init__(self, name: str, role: str, options: dict[str, Any] | None, code: UserCode | None = None) -> None:
        """Start a Ray actor with these options, or keep the object in this process if they are None."""
        self.name, self._role, self._options, self._code = name, role, options, code
        self.handle: Any = None if options is None else self._start()
        self.timeout: float | None = None  # Seconds after which it counts as hung.
        self.resident: Any = None  # The object, if it is in this process.
        self.on_call: Callable[[Future[Any]], None] | None = None

    def _start(self) -> Any:
        handle = _actor_class(self._role).options(**self._options or {}).remote()
        if self._code:  # Later arguments cannot be unpickled without the user's modules.
            handle.install.remote(self._code)
        return handle

    def replace(self, options: dict[str, Any] | None = None) -> None:
        """Start an empty actor in place of this one, with the same options unless others are given."""
        import ray

        ray.kill(self.handle)
        self._options = options or self._options
        self.handle = self._start()

    def ping(self) -> Future[Any]:
        """Return a future that finishes once Ray has placed the actor, and it has worked off its earlier calls."""
        return Future(self, self.handle and self.handle.__ray_ready__.remote())

    def create(self, factory: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Future[None]:
        if self.handle is not None:
            return Future(self, self.handle.create.remote(factory, *args, **kwargs))
        self.resident = factory(*args, **kwargs)
        return Future(self, None)

    def call(self, method: Callable[Concatenate[T, P], R], *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        """Call a method of the object. It is looked up by name, so a subclass's own is the one that runs."""
        if self.handle is not None:
            return Future(self, self.handle.call.remote(method.__name__, *args, **kwargs))
        # As in a Ray actor. On a busy machine, NumPy's threads make a pixel student thirty times slower.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return Future(self, getattr(self.resident, method.__name__)(*args, **kwargs))


class Inbox:
    """An inbox waits for a few of many calls, where `ray.wait` would go through all of them each time.

    A call arrives here when it has finished, and stays for as long as anyone else holds it.
    """

    def __init__(self) -> None:
        self._arriving = queue.SimpleQueue[weakref.ref[Future[Any]]]()
        self._arrived = weakref.WeakKeyDictionary[Future[Any], None]()

    def watch(self, future: Future[Any]) -> None:
        reference = weakref.ref(future)
        future.when_done(lambda: self._arriving.put(reference))

    def finished(self, is_wanted: Callable[[Future[Any]], bool], timeout: float) -> list[Future[Any]]:
        """Wait for at least one call that is wanted, and return all such calls."""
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


def shared(value: T) -> T:
    """Put an argument of many actors in the object store once. Ray hands each of them the value itself."""
    import ray

    return cast(T, ray.put(value))


def finished(futures: Collection[Future[Any]], timeout: float | None = None) -> list[Future[Any]]:
    """Wait for at least one of the futures, and return all that have finished."""
    if not futures or next(iter(futures)).actor.handle is None:
        return list(futures)
    import ray

    references = [future.pending for future in futures]
    ray.wait(references, timeout=timeout)
    ready = set(ray.wait(references, num_returns=len(references), timeout=0)[0])
    return [future for future in futures if future.pending in ready]


def gather(futures: list[Future[R]]) -> list[R]:
    """Return all the results. The first failure is raised as soon as it comes."""
    results: dict[Future[R], R] = {}
    while waiting := [future for future in futures if future not in results]:
        results |= {future: future.result() for future in finished(waiting)}
    return [results[future] for future in futures]


def stop(actors: Sequence[Actor[Any]]) -> None:
    """Let each actor close its environments, but do not wait long for one that is busy."""
    for actor in actors:
        if actor.resident is not None:
            actor.resident.close()
    if handles := [actor.handle for actor in actors if actor.handle is not None]:
        import ray

        if ray.is_initialized():
            closing = [handle.call.remote("close") for handle in handles]
            ray.wait(closing, num_returns=len(closing), timeout=1)
            for handle in handles:
                ray.kill(handle)
