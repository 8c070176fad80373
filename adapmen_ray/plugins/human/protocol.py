"""What the browser may send, and what passes between an actor and the console."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

MAX_MESSAGE_BYTES = 1024
MAX_MESSAGES_PER_SECOND = 200

# steer: every frame needs an action. watch: an action is a takeover. help: an actor asked. practice: nothing is kept.
Mode = Literal["steer", "watch", "help", "practice"]


class _Message(BaseModel):
    """It refuses unknown keys and loose types."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Act(_Message):
    """The person's answer to one frame."""

    type: Literal["act"]
    frame: int
    action: int | list[float] | None
    touched: bool = True  # False if no control was held.


class Pause(_Message):
    """The page has stopped the clock."""

    type: Literal["pause"]
    reason: Literal["asked", "focus", "idle"] = "asked"


class Practise(_Message):
    """Practice begins or ends."""

    type: Literal["practice"]
    on: bool


class Command(_Message):
    """A message with no fields."""

    type: Literal["resume", "wait", "discard"]


Message = Act | Pause | Practise | Command
MESSAGES: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


class BadMessageError(Exception):
    """It ends the connection, and never the run."""


@dataclass(frozen=True)
class Query:
    """An actor repeats it until it is answered. `key` names one state of its environment."""

    actor: int
    key: str
    mode: Mode
    urgency: float
    frame: dict[str, Any]


@dataclass(frozen=True)
class Answer:
    """What an actor gets for its query."""

    action: int | list[float] | None  # None leaves the step to the student.
    touched: bool
    seconds: float  # Of the person's time.


@dataclass(frozen=True)
class Instructions:
    """What the person wants of an actor, besides an action."""

    practice: bool = False
    discards: int = 0
    away: bool = False  # Nobody is there to discard a label, so none need be held back.
    idle: bool = False  # They have left the controls, so the steps since their last touch are no labels.
