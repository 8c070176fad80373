"""Keep one WebSocket to a policy server, with a limit on every wait and on the size of every reply."""

import contextlib
import logging
import os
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
from websockets.sync.client import ClientConnection, connect

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.failures import ExplainedFailure
from adapmen_ray.spaces import wire

logger = logging.getLogger(__name__)

KEY_VARIABLE = "ADAPMEN_SERVER_KEY"
OPEN_SECONDS = 10
REPLY_SECONDS = 120  # A large model may compile itself on its first call.
RESTART_SECONDS = 240  # This is within half of the default actor_timeout, after which a pool gives up a member.
MOST_REPLY_BYTES = 16 * 2**20
_TLS_PORT = 443
_MOST_SENDS = 3  # Of one query, since it may be the query that brings the server down.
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
        self._socket: ClientConnection | None = None
        self._was_silent = False

    def open(self) -> None:
        """Connect without waiting for the server, so that a wrong address is reported at once."""
        try:
            self._connect()
        except _Unreachable as problem:
            raise AdapMenError(
                f"No policy server answers at {self.address}: {problem}. Start it, or check the address."
            ) from None

    def exchange(self, message: dict[str, Any]) -> dict[Any, Any]:
        """Return the reply to a message, which is sent again if the connection is lost before the reply comes."""
        frame = wire.encode(message)
        for _ in range(_MOST_SENDS):
            if self._socket is None:
                self._connect_patiently()
            try:
                reply = self._round_trip(frame)
            except TimeoutError:
                raise self._silence() from None
            if reply is not None:
                self._was_silent = False
                if isinstance(reply, str):
                    raise ServerFailure(f"{self.address} says: {_quoted(reply)}")
                return self._decoded(reply, "reply")
        raise ServerFailure(f"{self.address} closed the connection {_MOST_SENDS} times instead of answering.")

    def _round_trip(self, frame: bytes) -> str | bytes | None:
        """Return the reply, or None if the connection is lost. Raise TimeoutError if the server stays silent."""
        assert self._socket is not None
        reply, started = None, time.monotonic()
        # The library has no timeout for sending, which blocks once a hung server's buffers are full.
        watchdog = threading.Timer(REPLY_SECONDS, self._hang_up)
        watchdog.daemon = True
        try:
            watchdog.start()
            self._socket.send(frame)
            reply = self._socket.recv()
        except ConnectionClosed as closed:
            self._check_sizes(closed)
            if time.monotonic() - started >= REPLY_SECONDS:
                raise TimeoutError from None
        finally:
            watchdog.cancel()
            if reply is None:  # Even after an interrupt, since a late reply would be taken for that of the next query.
                self._hang_up()
                self._socket = None
        return reply

    def _silence(self) -> Exception:
        """Return the error for a query with no reply. It is not sent again, since the server may be working on it."""
        was_silent, self._was_silent = self._was_silent, True
        text = f"The policy server at {self.address} gave no reply in {REPLY_SECONDS:g} s"
        if was_silent:
            return AdapMenError(f"{text}, twice in a row. Restart it, and resume the run.")
        return ServerFailure(f"{text}.")

    def _connect_patiently(self) -> None:
        deadline, pause, has_warned = time.monotonic() + RESTART_SECONDS, 0.05, False
        while True:
            try:
                return self._connect()
            except _Unreachable as problem:
                if time.monotonic() >= deadline:
                    raise AdapMenError(
                        f"The policy server at {self.address} has not come back in {RESTART_SECONDS:g} s: {problem}. "
                        "Start it again, and resume the run."
                    ) from None
            if not has_warned:
                logger.warning(
                    "The policy server at %s is gone. The run waits up to %g s for it.", self.address, RESTART_SECONDS
                )
            time.sleep(pause)
            pause, has_warned = min(2 * pause, _LONGEST_PAUSE_SECONDS), True

    def _connect(self) -> None:
        with contextlib.ExitStack() as on_failure:
            try:
                opened = _websocket_to(self.address)
                hang_up = weakref.finalize(self, _shut_down, opened.socket)
                on_failure.callback(hang_up)
                greeting = opened.recv(OPEN_SECONDS)
            except (OSError, ValueError, WebSocketException) as error:
                problem = self._problem_of(error)
            else:
                if isinstance(greeting, str):
                    raise AdapMenError(f"The server at {self.address} refuses to serve. It says: {_quoted(greeting)}")
                self.metadata = self._decoded(greeting, "metadata")
                self._socket, self.openings = opened, self.openings + 1
                self._hang_up: Callable[[], object] = hang_up
                on_failure.pop_all()
                return
        raise problem  # Raised out here, it does not carry the library's error, which may quote the key.

    def _problem_of(self, error: Exception) -> Exception:
        if isinstance(error, AdapMenError):
            return error
        if isinstance(error, ConnectionClosed):
            self._check_sizes(error)
        if isinstance(error, InvalidStatus) and error.response.status_code in (401, 403):
            what = "refuses the API key. Correct" if _key() else "wants an API key. Put it in"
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
            return _Unreachable(f"it sent no metadata in {OPEN_SECONDS:g} s")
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


def _websocket_to(address: str) -> ClientConnection:
    headers, parts = {"Authorization": f"Api-Key {key}"} if (key := _key()) else None, urlsplit(address)
    # With a socket of ours, the library can use no proxy and follow no redirect to another host.
    raw = socket.create_connection((parts.hostname, parts.port or _TLS_PORT), OPEN_SECONDS)
    raw.settimeout(None)
    return connect(
        address,
        sock=raw,
        additional_headers=headers,
        compression=None,
        open_timeout=OPEN_SECONDS,
        ping_interval=None,  # A server that is busy with a query may not answer pings.
        close_timeout=1,
        max_size=MOST_REPLY_BYTES,
        max_queue=1,
        logger=_SILENT,
    ).__enter__()


def _shut_down(raw: socket.socket) -> None:
    """End a connection from any thread, without waiting. The library's own thread then closes the socket."""
    with contextlib.suppress(OSError):
        raw.shutdown(socket.SHUT_RDWR)


def _key() -> str:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise AdapMenError(f"{KEY_VARIABLE} holds a line break or another character that no API key has. Correct it.")
    return key


def _quoted(text: str) -> str:
    """Make a server's words fit to show, with no key and no control codes. A traceback's cause is at its end."""
    text = (text.replace(key, "[the key]") if (key := _key()) else text).strip()
    end = "".join(each if each.isprintable() or each == "\n" else " " for each in text[-_MOST_QUOTED_CHARACTERS:])
    return end if len(end) == len(text) else f"...{end}"
