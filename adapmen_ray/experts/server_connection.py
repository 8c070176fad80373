"""Send each query to a policy server exactly once, with a limit on every wait and on the size of every reply.

In openpi's protocol a reply does not say which request it answers, so a late duplicate would pass for the next answer.
Each request therefore has a connection to itself, unless the server numbers its replies or its memory needs one kept.
"""

import contextlib
import logging
import socket
import ssl
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import CloseCode
from websockets.protocol import State
from websockets.sync.client import ClientConnection, connect

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.failures import ExplainedFailure
from adapmen_ray.spaces import wire
from adapmen_ray.spaces.server_key import KEY_VARIABLE, server_key

logger = logging.getLogger(__name__)

OPEN_SECONDS = 10
REPLY_SECONDS = 120  # A large model may compile itself on its first call.
RESTART_SECONDS = 240  # This is within half of the default actor_timeout, after which a pool gives up a member.
MOST_REPLY_BYTES = 16 * 2**20
_TLS_PORT = 443
_LEAST_DOUBT_SECONDS = 0.01
_LONGEST_PAUSE_SECONDS = 2
_MOST_QUOTED_CHARACTERS = 1000
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)  # The library's own log would show the key.


class ServerFailure(ExplainedFailure):
    """The server has failed on one query, and may well answer the next."""


class _Unreachable(Exception):
    """No connection could be made, for a reason that may pass."""


def checked_address(given: str) -> str:
    """Return the address with its port. No error repeats the address, because it may hold a secret."""
    if any(mark in given for mark in "@?#"):
        raise AdapMenError(
            "A server's address is stored in the run folder, so it may hold no user, password or query. "
            f"Give ws://HOST:PORT, and put the API key in the environment variable {KEY_VARIABLE}."
        )
    try:
        parts = urlsplit(given)
        port, host = parts.port, parts.hostname
        is_valid = bool(host and host.encode("idna")) and port != 0 and given.isprintable() and " " not in given
    except ValueError:
        is_valid = False
    if not is_valid:
        raise AdapMenError(
            "The server's address is not valid. Write ws://HOST:PORT, with an IPv6 host in brackets as in "
            "ws://[::1]:8000."
        )
    if port is None and parts.scheme == "ws":
        parts = parts._replace(netloc=f"{parts.netloc.removesuffix(':')}:{wire.DEFAULT_PORT}")
    return parts.geturl()


class ServerConnection:
    """A ServerConnection sends one message at a time, and connects again by itself when it is cut off."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.metadata: dict[Any, Any] = {}
        self.openings = 0
        self._tls = ssl.create_default_context() if address.startswith("wss") else None  # It is slow to make.
        self._socket: ClientConnection | None = None
        self._was_silent = False
        self._requests, self._last_seconds = 0, 0.0
        self._earlier_replies: set[int] = set()  # As hashes, and only from a server with memory that numbers none.

    def open(self) -> None:
        """Connect without waiting for the server, so that a wrong address is reported at once."""
        try:
            self._connect(OPEN_SECONDS)
        except _Unreachable as problem:
            raise AdapMenError(
                f"No policy server answers at {self.address}: {problem}. Start it, or check the address."
            ) from None

    def exchange(self, message: dict[str, Any]) -> dict[Any, Any]:
        """Return the reply to a message. It is never sent again, since the server may have computed an answer."""
        if self._socket is not None and self._socket.protocol.state is not State.OPEN:
            self._drop()
        if self._socket is None:
            self._connect_patiently()
        assert self._socket is not None
        ask = self._ask_by_number if self.metadata.get(wire.REQUEST) is True else self._ask_without_number
        started, reply = time.monotonic(), None
        # The library has no timeout for sending, which blocks once a hung server's buffers are full.
        watchdog = threading.Timer(REPLY_SECONDS, self._hang_up)
        watchdog.daemon = True
        try:
            watchdog.start()
            reply = ask(self._socket, message)
        except ConnectionClosed as closed:
            self._check_sizes(closed)
            if time.monotonic() - started >= REPLY_SECONDS:
                raise self._silence() from None
            raise ServerFailure(f"{self.address} closed the connection instead of answering.") from None
        finally:
            watchdog.cancel()
            if reply is None:  # Even after an interrupt, since a late reply would be taken for that of the next query.
                self._drop()
        return reply

    def _ask_by_number(self, opened: ClientConnection, message: dict[str, Any]) -> dict[Any, Any]:
        self._requests += 1
        opened.send(wire.encode(message | {wire.REQUEST: self._requests}))
        while True:
            reply = self._read(opened.recv())
            if not isinstance(number := reply.get(wire.REQUEST), int):
                raise AdapMenError(
                    f"A reply from {self.address} lacks the '{wire.REQUEST}' that its metadata promises. Make the "
                    "server copy that key from each request."
                )
            if number == self._requests:
                return reply

    def _ask_without_number(self, opened: ClientConnection, message: dict[str, Any]) -> dict[Any, Any]:
        self._expect_silence(opened, 0)
        started = time.monotonic()
        opened.send(wire.encode(message))
        reply = self._read(frame := opened.recv())
        if self.metadata.get(wire.MEMORY) is True:
            seconds = time.monotonic() - started
            if hash(frame) in self._earlier_replies:  # If it is a duplicate, the true reply is still to come.
                self._expect_silence(opened, 2 * max(seconds, self._last_seconds) + _LEAST_DOUBT_SECONDS)
            self._earlier_replies.add(hash(frame))
            self._last_seconds = seconds
        else:
            opened.close()  # All that the server sends before it agrees to close can still be read.
            with contextlib.suppress(ConnectionClosed):
                if any(other != frame for other in opened):
                    raise self._surplus()
            self._drop()
        return reply

    def _read(self, frame: str | bytes) -> dict[Any, Any]:
        self._was_silent = False
        if isinstance(frame, str):
            raise ServerFailure(f"{self.address} says: {_quoted(frame)}")
        return self._decoded(frame, "reply")

    def _expect_silence(self, opened: ClientConnection, seconds: float) -> None:
        with contextlib.suppress(TimeoutError, ConnectionClosed):
            self._read(opened.recv(seconds))
            raise self._surplus()

    def _surplus(self) -> Exception:
        text = f"The policy server at {self.address} sent more replies than it got requests"
        if self.metadata.get(wire.MEMORY) is not True:
            return ServerFailure(f"{text}, so the true one cannot be told.")
        return AdapMenError(
            f"{text}, so its latest labels may belong to earlier observations. Make it reply once, or make it copy "
            f"'{wire.REQUEST}' as docs/slow-experts.md says. Then start a new run."
        )

    def _drop(self) -> None:
        self._hang_up()
        self._socket = None

    def _silence(self) -> Exception:
        was_silent, self._was_silent = self._was_silent, True
        text = f"The policy server at {self.address} gave no reply in {REPLY_SECONDS:g} s"
        if was_silent:
            return AdapMenError(f"{text}, twice in a row. Restart it, and resume the run.")
        return ServerFailure(f"{text}.")

    def _connect_patiently(self) -> None:
        deadline, pause, has_warned = time.monotonic() + RESTART_SECONDS, 0.05, False
        while True:
            try:
                return self._connect(REPLY_SECONDS)  # A server may not greet while it computes for another actor.
            except _Unreachable as problem:
                if time.monotonic() >= deadline:
                    raise AdapMenError(
                        f"The policy server at {self.address} has not come back in {RESTART_SECONDS:g} s: {problem}. "
                        "Start it again, and resume the run."
                    ) from None
            if not has_warned and pause > 0.1:  # One failure may be only a busy server's.
                logger.warning(
                    "The policy server at %s is gone. The run waits up to %g s for it.", self.address, RESTART_SECONDS
                )
                has_warned = True
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _connect(self, seconds: float) -> None:
        with contextlib.ExitStack() as on_failure:
            try:
                opened = _websocket_to(self.address, self._tls, seconds)
                hang_up = weakref.finalize(self, _shut_down, opened.socket)
                on_failure.callback(hang_up)
                greeting = opened.recv(seconds)
            except (OSError, ValueError, WebSocketException) as error:
                problem = self._problem_of(error, seconds)
            else:
                if isinstance(greeting, str):
                    raise AdapMenError(f"The server at {self.address} refuses to serve. It says: {_quoted(greeting)}")
                self.metadata = self._decoded(greeting, "metadata")
                self._socket, self.openings = opened, self.openings + 1
                self._hang_up: Callable[[], object] = hang_up
                on_failure.pop_all()
                return
        raise problem  # Raised out here, it does not carry the library's error, which may quote the key.

    def _problem_of(self, error: Exception, seconds: float) -> Exception:
        if isinstance(error, AdapMenError):
            return error
        if isinstance(error, ConnectionClosed):
            self._check_sizes(error)
        if isinstance(error, InvalidStatus) and error.response.status_code in (401, 403):
            what = "refuses the API key. Correct" if server_key() else "wants an API key. Put it in"
            return AdapMenError(
                f"The policy server at {self.address} {what} the environment variable {KEY_VARIABLE}. "
                "On a cluster, every node needs it."
            )
        if isinstance(error, ssl.SSLCertVerificationError):
            return AdapMenError(
                f"The certificate of {self.address} is not trusted: {error.verify_message}. Check the host's name. "
                "For a private certificate, name its file in the environment variable SSL_CERT_FILE."
            )
        if isinstance(error, ssl.SSLError):
            return _Unreachable("TLS failed, so it may need ws:// in place of wss://")
        if isinstance(error, TimeoutError):
            return _Unreachable(f"it sent no metadata in {seconds:g} s")
        return _Unreachable(_quoted(getattr(error, "strerror", None) or str(error)))

    def _check_sizes(self, closed: ConnectionClosed) -> None:
        first = closed.rcvd if closed.rcvd_then_sent or not closed.sent else closed.sent
        if first is None or first.code != CloseCode.MESSAGE_TOO_BIG:
            return
        if first is closed.rcvd:
            raise AdapMenError(
                f"The policy server at {self.address} finds the observation too large. Raise its limit, or shrink "
                "the images."
            ) from None
        raise AdapMenError(
            f"The policy server at {self.address} sent more than {MOST_REPLY_BYTES >> 20} MiB at once. Make it send "
            "only the actions."
        ) from None

    def _decoded(self, frame: bytes, what: str) -> dict[Any, Any]:
        try:
            return wire.decode(frame)
        except wire.WireError as error:
            problem = _quoted(str(error))
        raise AdapMenError(
            f"The {what} from {self.address} is refused, because {problem}. "
            "Check that the server speaks openpi's protocol."
        )


def _websocket_to(address: str, tls: ssl.SSLContext | None, seconds: float) -> ClientConnection:
    headers, parts = {"Authorization": f"Api-Key {key}"} if (key := server_key()) else None, urlsplit(address)
    # With a socket of ours, the library can use no proxy and follow no redirect to another host.
    raw = socket.create_connection((parts.hostname, parts.port or _TLS_PORT), OPEN_SECONDS)
    raw.settimeout(None)
    return connect(
        address,
        sock=raw,
        ssl=tls,
        additional_headers=headers,
        compression=None,
        open_timeout=seconds,
        ping_interval=None,  # A server that is busy with a query may not answer pings.
        close_timeout=1,
        max_size=MOST_REPLY_BYTES,
        max_queue=4,  # Once this is full, the end of a connection goes unread.
        logger=_SILENT,
    ).__enter__()


def _shut_down(raw: socket.socket) -> None:
    """End a connection from any thread, without waiting. The library's own thread then closes the socket."""
    with contextlib.suppress(OSError):
        raw.shutdown(socket.SHUT_RDWR)


def _quoted(text: str) -> str:
    """Make a server's words fit to show, with no key and no control codes. A traceback's cause is at its end."""
    text = (text.replace(key, "[the key]") if (key := server_key()) else text).strip()
    end = "".join(each if each.isprintable() or each == "\n" else " " for each in text[-_MOST_QUOTED_CHARACTERS:])
    return end if len(end) == len(text) else f"...{end}"
