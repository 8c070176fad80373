"""The console as the driver sees it. It lives on the driver's machine, where an ssh tunnel ends."""

import contextlib
import logging
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.lookup import find_q
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.placement import on_node
from adapmen_ray.human.controls import Controls
from adapmen_ray.human.server import Console
from adapmen_ray.human.worker import PersonWorker

logger = logging.getLogger(__name__)

_SPARE_THREADS = 4  # Each waiting actor takes one more.


class Session:
    def __init__(self, port: int, actors: int = 0, driver_node: str | None = None) -> None:
        options = on_node(driver_node) | {"max_concurrency": actors + _SPARE_THREADS} if driver_node else None
        self.desk = Host("The console", "ConsoleActor", options)
        self.desk.create(Console, port).result()

    def staff(self, job: Job) -> Job:
        """The job, with actors that ask this console."""
        return replace(job, worker=partial(PersonWorker, self.desk, find_q(job.settings)))

    def open(self, controls: Controls, about: dict[str, Any]) -> None:
        self.desk.call("open", controls, about).result()
        link = self.desk.call("link").result()
        print(f"Open this link to teach: {link}", flush=True)
        port = urlsplit(link).port
        logger.info("From another machine, first run: ssh -N -L %d:127.0.0.1:%d USER@THIS_MACHINE", port, port)

    def show_progress(self, figures: dict[str, Any], points: list[dict[str, Any]]) -> None:
        progress = {key: figures.get(key, 0) for key in ("env_steps", "labels", "human_minutes")}
        curve = [[point["env_steps"], point["return"]] for point in points]
        self.desk.call("publish", {"progress": progress | {"curve": curve}}).result()

    def finish(self) -> None:
        with contextlib.suppress(AdapMenError):  # The student can be tested without a console.
            self.desk.call("publish", {"finished": True}).result()
