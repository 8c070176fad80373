"""Serve the console's page and socket, on loopback and behind a token."""

import asyncio
import contextlib
import json
import secrets
import threading
from pathlib import Path
from time import monotonic
from typing import Any

import jinja2
from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import ValidationError

from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.human.broker import QueryBroker
from adapmen_ray.plugins.human.protocol import MAX_MESSAGE_BYTES, MAX_MESSAGES_PER_SECOND, MESSAGES, BadMessageError

_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")
_TICK_SECONDS = 0.1
_HEARTBEAT_SECONDS = 4  # A tunnel that dies without a word frees the seat after about one and a half of these.
_BUSY = 4409


class Console(QueryBroker):
    """A Console is a broker with a web server, which runs on a thread of its own."""

    def __init__(self, port: int) -> None:
        super().__init__()
        self._token = secrets.token_urlsafe(24)
        self._sockets: set[web.WebSocketResponse] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="console", daemon=True)
        self._thread.start()
        try:
            asyncio.run_coroutine_threadsafe(self._listen(port), self._loop).result()
        except OSError as error:
            self._end_thread()
            raise AdapMenError(
                f"The console cannot listen on port {port}: {error.strerror}. Set human.port to another, or to 0."
            ) from None

    def link(self) -> str:
        return f"http://127.0.0.1:{self._runner.addresses[0][1]}/?token={self._token}"

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._end_thread()

    def _end_thread(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _listen(self, port: int) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=MAX_MESSAGE_BYTES)
        app.add_routes([web.get("/", self._page), web.get("/socket", self._socket)])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", port).start()
        self._clock = asyncio.create_task(self._keep_time())

    async def _stop(self) -> None:
        self._clock.cancel()
        await asyncio.gather(*(socket.close(code=WSCloseCode.GOING_AWAY) for socket in self._sockets))
        await self._runner.cleanup()

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self.tick()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Any) -> Any:
        if not secrets.compare_digest(request.query.get("token", "").encode(errors="replace"), self._token.encode()):
            raise web.HTTPForbidden(text="The token is missing or wrong. Open the whole link that adapmen printed.")
        # A tunnel may change the port, so the origin is compared with the request's own host. Scripts send none.
        own = f"http://{request.host}"
        if request.url.host not in _LOOPBACK_NAMES or request.headers.get("Origin", own) != own:
            raise web.HTTPForbidden(text="The console answers only its own page, on 127.0.0.1 or localhost.")
        return await handler(request)

    async def _page(self, request: web.Request) -> web.Response:
        pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent / "page"), autoescape=True)
        nonce = secrets.token_urlsafe(16)
        policy = (
            f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; "
            f"connect-src ws://{request.host}; frame-ancestors 'none'; base-uri 'none'"
        )
        headers = {"Content-Security-Policy": policy, "Referrer-Policy": "no-referrer", "Cache-Control": "no-store"}
        page = pages.get_template("console.html.jinja").render(nonce=nonce)
        return web.Response(text=page, content_type="text/html", headers=headers)

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(
            heartbeat=_HEARTBEAT_SECONDS, max_msg_size=MAX_MESSAGE_BYTES, compress=False, timeout=0.3
        )
        await socket.prepare(request)
        outbox = asyncio.Queue[dict[str, Any]]()

        def send(message: dict[str, Any]) -> None:
            self._loop.call_soon_threadsafe(outbox.put_nowait, message)

        if not self.connect(send):
            await socket.close(code=_BUSY, message=b"Someone else is in control.")
            return socket
        self._sockets.add(socket)
        writer = asyncio.create_task(_write(socket, outbox, "observations" in request.query))
        try:
            await self._read(socket)
        except BadMessageError as error:
            refusal = str(error).encode()
        else:
            refusal = b""
        finally:
            self.disconnect()
            self._sockets.discard(socket)
            writer.cancel()
        await socket.close(code=WSCloseCode.POLICY_VIOLATION if refusal else WSCloseCode.OK, message=refusal)
        return socket

    async def _read(self, socket: web.WebSocketResponse) -> None:
        allowance, checked_at = float(MAX_MESSAGES_PER_SECOND), monotonic()
        async for packet in socket:
            now = monotonic()
            allowance = min(allowance + (now - checked_at) * MAX_MESSAGES_PER_SECOND, MAX_MESSAGES_PER_SECOND) - 1
            checked_at = now
            if allowance < 0:
                raise BadMessageError(f"Send at most {MAX_MESSAGES_PER_SECOND} messages a second.")
            if packet.type != WSMsgType.TEXT:
                raise BadMessageError(f"Send JSON text of at most {MAX_MESSAGE_BYTES} bytes.")
            try:
                self.receive(MESSAGES.validate_json(packet.data))
            except ValidationError:
                raise BadMessageError("That is not a message of the console's protocol.") from None


async def _write(socket: web.WebSocketResponse, outbox: asyncio.Queue[dict[str, Any]], with_observations: bool) -> None:
    with contextlib.suppress(ConnectionError):
        while True:
            message = await outbox.get()
            if not with_observations:
                message = {key: value for key, value in message.items() if key != "observation"}
            await socket.send_str(json.dumps(message))
