"""Policy servers on loopback: one that is built on openpi's own packer, and the product's in a thread."""

import asyncio
import contextlib
import socket
import threading
import tracemalloc
from collections.abc import Iterator

import numpy as np
from openpi_client import msgpack_numpy
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from adapmen_ray.runs.student_file import read_student
from adapmen_ray.students.server import serving

HANG_UP, SILENCE = object(), object()
# Each of these is small on the wire, and takes over 30 MB as an array, as Python objects or in a `repr`.
EXPANDING = {
    "uneven strings": ["x" * 5000] + [""] * 5000,
    "numbers and a string": [[0] * 5000 + ["x" * 5000]],
    "an empty array of wide text": [np.zeros(0, "U1000000"), *[0] * 20],
    "empty lists": [[]] * 10**6,
    "lists within lists": [[[]] * 1000] * 1000,
    "many axes": np.zeros((2,) * 19, np.uint8),
    "bytes and a float": [np.zeros(2**16, np.longdouble), *[np.zeros(2**16, np.uint8)] * 32],
}


def balance(message):
    """Answer as a good CartPole expert would."""
    return {"actions": np.array([[message["observation"] @ [0.1, 0.5, 10, 2] > 0]], np.float32)}


class OpenpiServer:
    """Replies with `policy(message)`: a map, raw bytes, an error's text, HANG_UP, SILENCE, or an iterator of those."""

    def __init__(self, policy=balance, metadata=None, key=None, host="127.0.0.1", port=0, ssl=None, restart_at=()):
        self.policy, self.metadata, self.key = policy, metadata or {}, key
        self.host, self.port, self._ssl, self._restart_at = host, port, ssl, set(restart_at)
        self.messages, self._answers, self.restarts, self.connections = [], 0, 0, []
        self._lock, self._is_going_down = threading.RLock(), False

    @property
    def answers(self):
        with self._lock:  # A client can have its reply before the server's thread has counted it.
            return self._answers

    @property
    def address(self):
        return f"{'wss' if self._ssl else 'ws'}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    def __enter__(self):
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        listener = socket.create_server((self.host, self.port), family=family)
        self.port = listener.getsockname()[1]
        self._server = serve(
            self._converse, sock=listener, ssl=self._ssl, compression=None, max_size=None, process_request=self._admit
        )
        self._thread = threading.Thread(target=self._server.serve_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._cut_connections()
        self._server.shutdown()
        self._thread.join()

    def _cut_connections(self):
        for connection in self.connections:
            with contextlib.suppress(OSError):
                connection.socket.shutdown(socket.SHUT_RDWR)

    def _restart(self):
        self.__exit__()
        threading.Event().wait(0.3)
        self.restarts, self._is_going_down = self.restarts + 1, False
        self.__enter__()

    def _admit(self, connection, request):
        if self._is_going_down:
            return connection.respond(503, "Restarting")
        given = request.headers.get("Authorization")
        return connection.respond(401, f"Not {given}") if self.key and given != f"Api-Key {self.key}" else None

    def _converse(self, connection):
        self.connections.append(connection)
        with contextlib.suppress(ConnectionClosed):
            connection.send(msgpack_numpy.packb(self.metadata))
            for frame in connection:
                with self._lock:
                    if self.answers in self._restart_at:  # It goes down with this query in its hands.
                        self._restart_at.remove(self.answers)
                        self._is_going_down = True
                        self._cut_connections()
                        return threading.Thread(target=self._restart).start()
                    self.messages.append(msgpack_numpy.unpackb(frame))
                    if (reply := self.policy(self.messages[-1])) is HANG_UP:
                        return None
                    if reply is not SILENCE:
                        for each in reply if isinstance(reply, Iterator) else [reply]:
                            connection.send(each if isinstance(each, str | bytes) else msgpack_numpy.packb(each))
                        self._answers += 1
                    if isinstance(reply, str):  # As openpi's server does.
                        return connection.close(1011)


@contextlib.contextmanager
def served(path, host="127.0.0.1", port=0):
    """Serve a stored student as `adapmen serve` does, and yield its address."""
    loop, context = asyncio.new_event_loop(), serving(read_student(path), host, port)
    with contextlib.closing(loop):
        address = loop.run_until_complete(context.__aenter__())
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        try:
            yield address
        finally:
            asyncio.run_coroutine_threadsafe(context.__aexit__(None, None, None), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


@contextlib.contextmanager
def within_memory(megabytes):
    """Check that no thread of this process allocates more than so much at once during the block."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


@contextlib.contextmanager
def closed_port():
    """Yield a port that is ours, and on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]
