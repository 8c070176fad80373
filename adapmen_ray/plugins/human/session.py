"""Run the console from the driver. It lives on the driver's machine, where an ssh tunnel ends."""

import contextlib
import logging
from typing import Any
from urllib.parse import urlsplit

from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.placement import on_node, this_node
from adapmen_ray.plugins.human.controls import Controls
from adapmen_ray.plugins.human.measures import MINUTES
from adapmen_ray.plugins.human.server import Console

logger = logging.getLogger(__name__)

_SPARE_THREADS = 4  # Each waiting actor takes one more.


class Session:
    """A Session starts the console, and tells the person how to reach it."""

    def __init__(self, port: int, actors: int = 0) -> None:
        options = on_node(this_node()) | {"max_concurrency": actors + _SPARE_THREADS} if actors else None
        self.console = Actor[Console]("The console", "ConsoleActor", options)
        self.console.create(Console, port).result()

    def open(self, controls: Controls, about: dict[str, Any]) -> None:
        self.console.call(Console.open, controls, about).result()
        link = self.console.call(Console.link).result()
        print(f"Open this link to teach: {link}", flush=True)
        port = urlsplit(link).port
        logger.info("From another machine, first run: ssh -N -L %d:127.0.0.1:%d USER@THIS_MACHINE", port, port)

    def show_progress(self, metrics: dict[str, Any], points: list[dict[str, Any]]) -> None:
        progress = {key: metrics.get(key, 0) for key in ("env_steps", "labels", MINUTES)}
        curve = [[point["env_steps"], point["return"]] for point in points]
        self.console.call(Console.publish, {"progress": progress | {"curve": curve}}).result()

    def finish(self, result: str | None = None) -> None:
        """End the session. The page shows the `result`, or else says that one is on its way."""
        with contextlib.suppress(AdapMenError):  # The student can be tested without a console.
            self.console.call(Console.publish, {"finished": True, "result": result}).result()
