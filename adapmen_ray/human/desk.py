"""The actors' questions, and the one person who answers them. No environment steps without an answer to its frame."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass
from time import monotonic
from typing import Any

from adapmen_ray.human.controls import Controls
from adapmen_ray.human.protocol import Act, Answer, BadMessageError, Message, Orders, Pause, Practise, Question

LAG_SECONDS = 1.0  # A page that says nothing about its frame for this long has stalled.
_POLL_SECONDS = 0.5  # An actor then goes back to report, so that it is never taken for hung.
_STALE_SECONDS = 5  # An actor that has stopped asking has died, or has no steps left.
_PATIENCE_SECONDS = 2  # For the next frame of the actor that is being helped.

Send = Callable[[dict[str, Any]], None]


@dataclass
class _Ticket:
    question: Question
    asked_at: float
    answer: Answer | None = None


class Desk:
    """Actors call it from their threads, and the server from its own."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._tickets: dict[int, _Ticket] = {}
        self._send: Send | None = None
        self._shown: _Ticket | None = None
        self._frame_id = 0
        self._paused: str | None = "start"
        self._serving: int | None = None
        self._practising: int | None = None
        self._last_taught: int | None = None
        self._followed: int | None = None  # The same, until a pause breaks the person's attention.
        self._discards = Counter[int]()
        self._held: dict[int, int] = {}
        self._news: dict[str, Any] = {"progress": None, "discarded": None, "finished": False}
        self._status: dict[str, Any] = {}
        self._heard_at = self._counted_until = self._answered_at = 0.0

    def open(self, controls: Controls, about: dict[str, Any]) -> None:
        self._controls, self._hello = controls, {"type": "hello", **about, **asdict(controls)}

    def publish(self, news: dict[str, Any]) -> None:
        with self._changed:
            self._news |= news
            self._refresh()

    def ask(self, question: Question, held: int) -> tuple[Answer | None, Orders]:
        """Waits a moment for the answer. `held` counts the labels that a discard would drop."""
        actor = question.actor
        with self._changed:
            ticket = self._tickets.get(actor)
            if ticket is None or (ticket.question.key, ticket.question.mode) != (question.key, question.mode):
                ticket = self._tickets[actor] = _Ticket(question, 0)
            ticket.question, ticket.asked_at, self._held[actor] = question, monotonic(), held
            self._refresh()
            self._changed.wait_for(
                lambda: ticket.answer or self._discards[actor] or not self._is_wanted(question), _POLL_SECONDS
            )
            if ticket.answer:
                del self._tickets[actor]
            return ticket.answer, self._orders(actor)

    def check_in(self, actor: int, held: int) -> Orders:
        with self._changed:
            self._held[actor] = held
            self._refresh()
            return self._orders(actor)

    def release(self, actor: int) -> None:
        """The actor drives on by itself."""
        with self._changed:
            self._tickets.pop(actor, None)
            self._serving = None if self._serving == actor else self._serving
            self._refresh()

    def end_practice(self) -> None:
        with self._changed:
            self._practising, self._paused = None, "practised"
            self._refresh()

    def _orders(self, actor: int) -> Orders:
        away = self._paused in ("connection", "focus")
        return Orders(self._practising == actor, self._discards.pop(actor, 0), away, self._paused == "idle")

    def _is_wanted(self, question: Question) -> bool:
        return (question.mode == "practice") == (question.actor == self._practising)

    def connect(self, send: Send) -> bool:
        """False if someone else is in control."""
        with self._changed:
            if self._send:
                return False
            self._send, self._shown, self._status = send, None, {}
            send(self._hello)
            self._refresh()
            return True

    def disconnect(self) -> None:
        with self._changed:
            self._send, self._paused = None, "start" if self._paused == "start" else "connection"

    def receive(self, message: Message) -> None:
        with self._changed:
            if isinstance(message, Act):
                self._take(message)
            elif isinstance(message, Pause):
                self._paused = message.reason
            elif isinstance(message, Practise):
                actor = self._shown.question.actor if self._shown else self._serving
                self._practising, self._paused = actor if message.on else None, "asked"
            elif message.type == "wait":
                self._heard_at = monotonic()
            elif message.type == "discard" and self._last_taught is not None:
                self._discards[self._last_taught] += 1
            elif message.type == "resume" and self._paused:
                # The frame comes again under a new number, so that no answer from before the pause can match it.
                self._paused, self._shown, self._counted_until = None, None, monotonic()
                self._followed = None
            self._refresh()
            self._changed.notify_all()

    def _take(self, act: Act) -> None:
        if act.action is not None:
            self._controls.check(act.action)
        ticket, now = self._shown, monotonic()
        if self._paused or ticket is None or act.frame != self._frame_id or now - self._heard_at > LAG_SECONDS:
            return
        if act.action is None and ticket.question.mode != "watch":
            raise BadMessageError("This frame needs an action.")
        ticket.answer = Answer(act.action, act.touched, now - self._counted_until)
        self._counted_until = self._answered_at = now
        self._last_taught = self._followed = ticket.question.actor

    def tick(self) -> None:
        with self._changed:
            if self._shown and not self._paused and monotonic() - self._heard_at > LAG_SECONDS:
                self._paused = "lag"
            self._refresh()

    def _queue(self) -> list[_Ticket]:
        """Most urgent first, but a takeover that has begun is not interrupted."""
        now = monotonic()
        waiting = [
            ticket
            for ticket in self._tickets.values()
            if not ticket.answer and now - ticket.asked_at < _STALE_SECONDS and self._is_wanted(ticket.question)
        ]
        return sorted(waiting, key=lambda ticket: (ticket.question.actor != self._serving, -ticket.question.urgency))

    def _refresh(self) -> None:
        if self._send is None:
            return
        queue, now = self._queue(), monotonic()
        first = queue[0] if queue and not self._news["finished"] else None
        awaited = self._serving if now - self._answered_at < _PATIENCE_SECONDS else None
        awaited = awaited if self._practising is None else self._practising
        ticket = first if first and awaited in (None, first.question.actor) else None
        status = self._news | {
            "type": "status",
            "paused": self._paused,
            "practice": self._practising is not None,
            "held": 0 if self._last_taught is None else self._held.get(self._last_taught, 0),
            "serving": ticket.question.actor if ticket else awaited,
            "queue": [[each.question.actor, each.question.urgency] for each in queue if each is not ticket],
        }
        if status != self._status:
            self._status = status
            self._send(status)
        if ticket and ticket is not self._shown:
            self._show(ticket.question, self._send)
        self._shown = ticket

    def _show(self, question: Question, send: Send) -> None:
        self._frame_id, self._heard_at = self._frame_id + 1, monotonic()
        self._counted_until = max(self._counted_until, self._heard_at - LAG_SECONDS)
        if not self._paused:
            self._serving = question.actor
        follows_on = question.actor == self._followed and self._heard_at - self._answered_at < LAG_SECONDS
        frame = question.frame | {"new": question.frame["new"] or not follows_on}
        send({"type": "frame", "id": self._frame_id, "actor": question.actor, "mode": question.mode, **frame})
