"""Pass the actors' queries to the one person who answers them. No environment steps without an answer to its frame."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass
from time import monotonic
from typing import Any

from adapmen_ray.plugins.human.controls import Controls
from adapmen_ray.plugins.human.protocol import (
    Act,
    Answer,
    BadMessageError,
    Instructions,
    Message,
    Pause,
    Practise,
    Query,
)

LAG_SECONDS = 1.0  # A page that says nothing about its frame for this long has stalled.
_POLL_SECONDS = 0.5  # An actor then goes back to report, so that it is never taken for hung.
_STALE_SECONDS = 5  # An actor that has stopped asking has died, or has no steps left.
_PATIENCE_SECONDS = 2  # For the next frame of the actor that is being helped.

Send = Callable[[dict[str, Any]], None]


@dataclass
class _OpenQuery:
    """An _OpenQuery holds a waiting query, and its answer once it has one."""

    query: Query
    asked_at: float
    answer: Answer | None = None


class QueryBroker:
    """A QueryBroker queues the actors' queries, and shows them to the person one at a time.

    Actors call it from their threads, and the server from its own.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._open_queries: dict[int, _OpenQuery] = {}
        self._send: Send | None = None
        self._shown: _OpenQuery | None = None
        self._frame_id = 0
        self._paused: str | None = "start"
        self._serving: int | None = None
        self._practising: int | None = None
        self._last_taught: int | None = None
        self._followed: int | None = None  # As `_last_taught`, but cleared after a pause.
        self._discards = Counter[int]()
        self._held: dict[int, int] = {}
        self._news: dict[str, Any] = {"progress": None, "discarded": None, "finished": False, "result": None}
        self._status: dict[str, Any] = {}
        self._heard_at = self._counted_until = self._answered_at = 0.0

    def open(self, controls: Controls, about: dict[str, Any]) -> None:
        self._controls, self._hello = controls, {"type": "hello", **about, **asdict(controls)}

    def publish(self, news: dict[str, Any]) -> None:
        with self._changed:
            self._news |= news
            self._refresh()

    def ask(self, query: Query, held: int) -> tuple[Answer | None, Instructions]:
        """Post the query, and wait a moment for its answer. `held` counts the labels that a discard would drop."""
        actor = query.actor
        with self._changed:
            entry = self._open_queries.get(actor)
            if entry is None or (entry.query.key, entry.query.mode) != (query.key, query.mode):
                entry = self._open_queries[actor] = _OpenQuery(query, 0)
            entry.query, entry.asked_at, self._held[actor] = query, monotonic(), held
            self._refresh()
            self._changed.wait_for(
                lambda: entry.answer or self._discards[actor] or not self._is_wanted(query), _POLL_SECONDS
            )
            if entry.answer:
                del self._open_queries[actor]
            return entry.answer, self._instructions(actor)

    def check_in(self, actor: int, held: int) -> Instructions:
        with self._changed:
            self._held[actor] = held
            self._refresh()
            return self._instructions(actor)

    def release(self, actor: int) -> None:
        """Withdraw the actor's query, because it drives on by itself."""
        with self._changed:
            self._open_queries.pop(actor, None)
            self._serving = None if self._serving == actor else self._serving
            self._refresh()

    def stop(self) -> None:
        """Take no more answers, because the run is being cut off."""
        with self._changed:
            self._paused = "stopped"
            self._refresh()

    def end_practice(self) -> None:
        with self._changed:
            self._practising, self._paused = None, "practised"
            self._refresh()

    def _instructions(self, actor: int) -> Instructions:
        return Instructions(
            practice=self._practising == actor,
            discards=self._discards.pop(actor, 0),
            away=self._paused in ("connection", "focus"),
            idle=self._paused == "idle",
            finished=self._news["finished"],
        )

    def _is_wanted(self, query: Query) -> bool:
        return (query.mode == "practice") == (query.actor == self._practising)

    def connect(self, send: Send) -> bool:
        """Give control to a page, and return True. Return False if someone else is in control."""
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
                self._paused = "stopped" if self._paused == "stopped" else message.reason
            elif isinstance(message, Practise):
                actor = self._shown.query.actor if self._shown else self._serving
                self._practising, self._paused = actor if message.on else None, "asked"
            elif message.type == "wait":
                self._heard_at = monotonic()
            elif message.type == "discard" and self._last_taught is not None:
                self._discards[self._last_taught] += 1
            elif message.type == "finish":
                self._news["finished"] = True
            elif message.type == "resume" and self._paused:
                # The frame comes again under a new number, so that no answer from before the pause can match it.
                self._paused, self._shown, self._counted_until = None, None, monotonic()
                self._followed = None
            self._refresh()
            self._changed.notify_all()

    def _take(self, act: Act) -> None:
        if act.action is not None:
            self._controls.check(act.action)
        entry, now = self._shown, monotonic()
        if self._paused or entry is None or act.frame != self._frame_id or now - self._heard_at > LAG_SECONDS:
            return
        if act.action is None and entry.query.mode != "watch":
            raise BadMessageError("This frame needs an action.")
        entry.answer = Answer(act.action, act.touched, now - self._counted_until)
        self._counted_until = self._answered_at = now
        self._last_taught = self._followed = entry.query.actor

    def tick(self) -> None:
        with self._changed:
            if self._shown and not self._paused and monotonic() - self._heard_at > LAG_SECONDS:
                self._paused = "lag"
            self._refresh()

    def _queue(self) -> list[_OpenQuery]:
        """Return the waiting queries, most urgent first.

        The actor being served leads, so no takeover is interrupted.
        """
        now = monotonic()
        waiting = [
            entry
            for entry in self._open_queries.values()
            if not entry.answer and now - entry.asked_at < _STALE_SECONDS and self._is_wanted(entry.query)
        ]
        return sorted(waiting, key=lambda entry: (entry.query.actor != self._serving, -entry.query.urgency))

    def _refresh(self) -> None:
        if self._send is None:
            return
        queue, now = self._queue(), monotonic()
        first = queue[0] if queue and not self._news["finished"] else None
        awaited = self._serving if now - self._answered_at < _PATIENCE_SECONDS else None
        awaited = awaited if self._practising is None else self._practising
        entry = first if first and awaited in (None, first.query.actor) else None
        status = self._news | {
            "type": "status",
            "paused": self._paused,
            "practice": self._practising is not None,
            "held": 0 if self._last_taught is None else self._held.get(self._last_taught, 0),
            "serving": entry.query.actor if entry else awaited,
            "queue": [[each.query.actor, each.query.urgency] for each in queue if each is not entry],
        }
        if status != self._status:
            self._status = status
            self._send(status)
        if entry and entry is not self._shown:
            self._show(entry.query, self._send)
        self._shown = entry

    def _show(self, query: Query, send: Send) -> None:
        self._frame_id, self._heard_at = self._frame_id + 1, monotonic()
        self._counted_until = max(self._counted_until, self._heard_at - LAG_SECONDS)
        if not self._paused:
            self._serving = query.actor
        follows_on = query.actor == self._followed and self._heard_at - self._answered_at < LAG_SECONDS
        frame = query.frame | {"new": query.frame["new"] or not follows_on}
        send({"type": "frame", "id": self._frame_id, "actor": query.actor, "mode": query.mode, **frame})
