"""Define what the browser may send, and what passes between an actor and the console."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

MAX_MESSAGE_BYTES = 1024
MAX_MESSAGES_PER_SECOND = 200

# steer: every frame needs an action. watch: an action is a takeover. help: an actor asked. practice: nothing is kept.
Mode = Literal["steer", "watch", "help", "practice"]


class _Message(BaseModel):
    """This base of the browser's messages refuses unknown keys and loose types."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Act(_Message):
    """An Act is the person's answer to one frame."""

    type: Literal["act"]
    frame: int
    action: int | list[float] | None
    touched: bool = True  # False if no control was held.


class Pause(_Message):
    """A Pause says that the page has stopped the clock."""

    type: Literal["pause"]
    reason: Literal["asked", "focus", "idle"] = "asked"


class Practise(_Message):
    """A Practise message begins or ends practice."""

    type: Literal["practice"]
    on: bool


class Command(_Message):
    """A Command is a message with no field but its type."""

    type: Literal["resume", "wait", "discard", "finish"]


Message = Act | Pause | Practise | Command
MESSAGES: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


class BadMessageError(Exception):
    """The browser sent something invalid. That ends the connection, and never the run."""


@dataclass(frozen=True)
class Query:
    """A Query asks the person about one frame.

    An actor repeats it until it is answered. `key` names one state of the actor's environment.
    """

    actor: int
    key: str
    mode: Mode
    urgency: float
    frame: dict[str, Any]


@dataclass(frozen=True)
class Answer:
    """An Answer is what an actor gets for its query."""

    action: int | list[float] | None  # None leaves the step to the student.
    touched: bool
    seconds: float  # Of the person's time.


@dataclass(frozen=True)
class Instructions:
    """Instructions say what the person wants of an actor, besides an action."""

    practice: bool = False
    discards: int = 0
    away: bool = False  # Nobody is there to discard a label, so none need be held back.
    idle: bool = False  # They have left the controls, so the steps since their last touch are no labels.
    finished: bool = False  # No more answers will come.
