"""Make an expert of a server that speaks openpi's protocol."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.plan import Plan
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.server_connection import ServerConnection, ServerFailure, checked_address
from adapmen_ray.spaces import wire
from adapmen_ray.spaces.description import brief
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.layout import OBSERVATION, parts_of
from adapmen_ray.spaces.text import is_text

MOST_CHUNK_STEPS = 10_000


class PolicyServer:
    """A PolicyServer travels to the actors, so it holds only the address. Each of them connects in `bind`."""

    def __init__(self, address: str) -> None:
        self.address = checked_address(address)

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "RemoteExpert":
        connection = ServerConnection(self.address)
        connection.open()
        has_memory = connection.metadata.get(wire.MEMORY) is True
        if has_memory and wire.RESET in dict(parts_of(observation_space)):
            raise AdapMenError(
                f"The observation has the key '{wire.RESET}', which clears the memory of the server at "
                f"{self.address}. Rename that key."
            )
        kind = RemoteExpertWithMemory if has_memory else RemoteExpert
        return kind(connection, observation_space, head_for(action_space))


class RemoteExpert:
    """A RemoteExpert sends one observation, and returns the server's action, or its chunk of actions as a Plan."""

    def __init__(self, connection: ServerConnection, space: spaces.Space[Any], head: ActionHead) -> None:
        self._connection, self._space, self._head = connection, space, head

    def __deepcopy__(self, memo: dict[int, Any]) -> "RemoteExpert":
        """Return an expert with a connection of its own, which opens at its first query."""
        return type(self)(ServerConnection(self._connection.address), self._space, self._head)

    def __call__(self, observation: Any) -> Any:
        actions = self._chunk_in(self._ask(self._message_of(observation)))
        return actions[0] if len(actions) == 1 else Plan(actions)

    def _ask(self, message: dict[str, Any]) -> dict[Any, Any]:
        return self._connection.exchange(message)

    def _message_of(self, observation: Any) -> dict[str, Any]:
        value = _sendable(observation, self._space)
        return value if isinstance(self._space, spaces.Dict) else {OBSERVATION: value}

    def _chunk_in(self, reply: dict[Any, Any]) -> Any:
        """Return the reply's actions, one for each step, up to the first that is not finite."""
        address, head, width = self._connection.address, self._head, math.prod(self._head.shape)
        if wire.ACTIONS not in reply:
            raise AdapMenError(f"The reply from {address} has no key '{wire.ACTIONS}'. Make the server send it.")
        try:
            chunk = wire.as_numbers(reply[wire.ACTIONS], MOST_CHUNK_STEPS * width)
        except wire.WireError as problem:
            raise AdapMenError(
                f"The chunk of actions from {address} is refused, because {problem}. Make the server send an array "
                f"of numbers, with at most {MOST_CHUNK_STEPS:,} steps."
            ) from None
        shapes = (width,), head.shape
        if not chunk.size or not (chunk.shape in shapes or chunk.shape[1:] in shapes):
            raise AdapMenError(
                f"The policy server at {address} gave actions of shape {chunk.shape}, but the environment's "
                f"{brief(head.space)} needs (steps, {width}). Check that the server's model was made for this "
                "environment. If it pads its actions, cut them on the server."
            )
        if chunk.size > MOST_CHUNK_STEPS * width:
            raise AdapMenError(
                f"The policy server at {address} gave a chunk of {len(chunk):,} steps, and the limit is "
                f"{MOST_CHUNK_STEPS:,}. Cut it on the server."
            )
        steps = int(np.isfinite(chunk).reshape(-1, width).all(1).cumprod().sum())
        if not steps:
            raise ServerFailure(f"{address} gave an action with NaN or infinity.")
        return head.each(chunk.reshape(-1, *head.shape)[:steps].copy())


class RemoteExpertWithMemory(RemoteExpert):
    """This expert's server remembers an episode for each connection, so it is told when one starts."""

    restartable = False
    _starts_episode = True
    _opening = 0  # The connection that gave the last answer.

    def reset(self) -> None:
        self._starts_episode = True

    def _ask(self, message: dict[str, Any]) -> dict[Any, Any]:
        if self._starts_episode or self._connection.openings == self._opening:
            reply = super()._ask(message | {wire.RESET: True} if self._starts_episode else message)
            if self._starts_episode or self._connection.openings == self._opening:
                self._starts_episode, self._opening = False, self._connection.openings
                return reply
        raise ServerFailure(
            f"The connection to {self._connection.address} was lost, and with it the server's memory. So it gives no "
            "answer until the next episode. Keep the server up for the whole run."
        )


def _sendable(value: Any, space: spaces.Space[Any]) -> Any:
    """Return an observation as maps with text keys, lists, and arrays or scalars of the space's dtypes."""
    if isinstance(space, spaces.Dict):
        return {str(key): _sendable(value[key], part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return [_sendable(each, part) for each, part in zip(value, space, strict=True)]
    return str(value) if is_text(space) else np.asarray(value, space.dtype)[()]
