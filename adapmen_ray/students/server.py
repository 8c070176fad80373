"""Serve a student over openpi's protocol."""

import asyncio
import contextlib
import errno
import ipaddress
import logging
import math
import os
import secrets
import socket
from collections.abc import AsyncIterator, Iterator
from functools import partial
from http import HTTPStatus
from typing import Any

import numpy as np
from gymnasium import spaces
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces import wire
from adapmen_ray.spaces.description import brief, describe
from adapmen_ray.spaces.layout import OBSERVATION, KeyPath, leaves_of, nest, parts_of
from adapmen_ray.spaces.masks import INFO_KEY as MASK
from adapmen_ray.spaces.server_key import KEY_VARIABLE, server_key
from adapmen_ray.spaces.text import is_text
from adapmen_ray.spaces.validity import valid_rows
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.student import Student

MOST_MESSAGE_BYTES = 64 * 2**20  # A client may send several cameras that the student does not use.
MOST_TEXT_CHARACTERS = 10_000
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)  # It would log a traceback for each probe of the port.


@contextlib.asynccontextmanager
async def serving(model: StudentModel, host: str, port: int) -> AsyncIterator[str]:
    """Serve the student for the length of the block, and yield the address."""
    architecture = model.architecture
    if architecture.memory and wire.RESET in _own_keys(architecture):
        raise AdapMenError(
            f"The student's observation has the key '{wire.RESET}', which would clear its memory. "
            "Rename that key, and train again."
        )
    key = server_key()
    listener = _listen(host, port, bool(key))
    async with serve(
        partial(_converse, Student(model), architecture),
        sock=listener,
        process_request=partial(_admit, key),
        compression=None,
        ping_interval=None,  # A robot's loop may be too busy to answer pings.
        close_timeout=1,
        max_size=MOST_MESSAGE_BYTES,
        max_queue=1,
        logger=_SILENT,
    ):
        bound_host, bound_port = listener.getsockname()[:2]
        yield f"ws://{f'[{bound_host}]' if ':' in bound_host else bound_host}:{bound_port}"


def _listen(host: str, port: int, has_key: bool) -> socket.socket:
    if not 0 <= port < 2**16:
        raise AdapMenError(f"There is no port {port}. Give a --port from 1 to 65535, or 0 for any free one.")
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        if not has_key and not ipaddress.ip_address(address[0]).is_loopback:
            raise AdapMenError(
                f"Other machines can reach {host}, so the server needs a key. Put a long random one in the environment "
                f"variable {KEY_VARIABLE} and give it to each client, or leave out --host."
            )
        listener = socket.create_server(address, family=family)
    except (socket.gaierror, UnicodeError):
        raise AdapMenError(f"The host '{host}' is unknown. Give an address of this machine as --host.") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise AdapMenError(f"Port {port} is in use on {host}. Choose another --port, or stop its server.") from None
        reason = os.strerror(error.errno) if error.errno else error
        raise AdapMenError(f"Cannot listen on {host}, port {port}: {reason}. Check --host and --port.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)  # This frees the memory of a vanished client.
    return listener


def _admit(key: str, connection: ServerConnection, request: Request) -> Response | None:
    """Return the answer to a request that is not to become a connection."""
    if "Origin" in request.headers:  # A browser lets any page connect to any port, but always sends this header.
        return connection.respond(HTTPStatus.FORBIDDEN, "Web pages are refused. Connect without an Origin header.\n")
    if request.path.partition("?")[0] == "/healthz":
        return connection.respond(HTTPStatus.OK, "OK\n")
    given = ",".join(request.headers.get_all("Authorization")).encode(errors="backslashreplace")
    if key and not secrets.compare_digest(given, f"Api-Key {key}".encode()):
        return connection.respond(HTTPStatus.UNAUTHORIZED, "Send the server's key as `Authorization: Api-Key KEY`.\n")
    return None


async def _converse(shared: Student, architecture: Architecture, connection: ServerConnection) -> None:
    student = shared._with_own_memory()
    metadata = {
        wire.MEMORY: bool(architecture.memory),
        wire.REQUEST: True,
        "observation_space": describe(architecture.observation_space),
        "action_space": describe(architecture.action_space),
    }
    with contextlib.suppress(ConnectionClosed):
        await connection.send(wire.encode(metadata))
        async for frame in connection:  # With a thread, a client that sends without pause holds up no other.
            await connection.send(await asyncio.to_thread(_reply_to, frame, student, architecture))


def _reply_to(frame: str | bytes, student: Student, architecture: Architecture) -> str | bytes:
    """Return the action as bytes, or an error as text. The connection stays open either way."""
    if isinstance(frame, str):
        return "The message is text. Send each observation as a binary frame that holds a msgpack map."
    head = architecture.head
    try:
        message = wire.decode(frame)
        extras = {key: message[key] for key in (wire.RESET, MASK) if key in message.keys() - _own_keys(architecture)}
        if architecture.memory and _is_true(extras.get(wire.RESET)):
            student.reset()
        if (mask := extras.get(MASK) if head.takes_masks else None) is not None:
            with _reading(MASK, f"Give {head.size} flags, one for each choice."):
                wire.check_numbers(mask, head.size)
        action = student(_observation_in(message, architecture), mask)
        reply: dict[str, Any] = {wire.ACTIONS: head.read_actions(head.join_answers([action]), 1).reshape(1, -1)}
        if isinstance(number := message.get(wire.REQUEST), int):
            reply[wire.REQUEST] = number
        return wire.encode(reply)
    except wire.WireError as error:
        return f"The message is refused, because {error}."
    except Exception as error:  # One client's mistake must not end the server.
        return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _own_keys(architecture: Architecture) -> set[Any]:
    return {key for key, _ in parts_of(architecture.observation_space)}


@contextlib.contextmanager
def _reading(name: str, remedy: str) -> Iterator[None]:
    """Add the key and the remedy to an error about one value of a message."""
    try:
        yield
    except wire.WireError as problem:
        raise AdapMenError(f"'{name}' is refused, because {problem}. {remedy}") from None


def _is_true(flag: Any) -> bool:
    if flag is None:
        return False
    with _reading(wire.RESET, "Send true or false."):
        wire.check_numbers(flag, 1)
    return bool(np.any(np.equal(flag, 1)))


def _observation_in(message: dict[Any, Any], architecture: Architecture) -> Any:
    """Return the parts of the observation that the student sees, each checked against its space."""
    prefix = () if isinstance(architecture.env_observation_space, spaces.Dict) else (OBSERVATION,)
    leaves = dict(leaves_of(architecture.observation_space))
    return nest(architecture.observation_space, lambda path: _part_at((*prefix, *path), message, leaves[path]))


def _part_at(path: KeyPath, message: dict[Any, Any], space: spaces.Space[Any]) -> np.ndarray:
    name, value = "/".join(map(str, path)), message
    try:
        for key in path:
            value = value[str(key) if isinstance(value, dict) else key]
    except (KeyError, IndexError, TypeError):
        raise AdapMenError(
            f"The student needs '{name}', and the message lacks it. Send it as {brief(space)}."
        ) from None
    if is_text(space):
        with _reading(name, "Send one string."):
            return _text_in(value)
    with _reading(name, f"Send it as {brief(space)}."):
        values = wire.as_numbers(value, size := math.prod(space.shape or ()))
    is_flat = isinstance(space, spaces.Box) and values.size == size and values.ndim <= 1 and path != (OBSERVATION,)
    if values.shape != space.shape and not is_flat:
        raise AdapMenError(f"'{name}' has the shape {values.shape}. Send it as {brief(space)}.")
    if not isinstance(space, spaces.Box) and not valid_rows(space, values[None]).all():
        raise AdapMenError(f"'{name}' is {values!r:.80}. Send a value of {space}.")
    return values


def _text_in(value: Any) -> np.ndarray:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(text, str | bytes) or len(text) > MOST_TEXT_CHARACTERS:
        raise wire.WireError(f"it is not a text of at most {MOST_TEXT_CHARACTERS:,} characters")
    return np.asarray(text)
