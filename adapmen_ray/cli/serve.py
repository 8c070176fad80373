"""`adapmen serve` puts a student behind openpi's protocol."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command


def add_to(commands: Any) -> None:
    parser = add_command(commands, "serve", "serve a run's student over openpi's WebSocket protocol", run)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder, an RLlib checkpoint or a student file")
    port = "the port, or 0 for any free one (default: %(default)s)"
    parser.add_argument("--port", type=int, default=8000, metavar="N", help=port)
    host = "the address to listen on. Any but loopback needs a key in ADAPMEN_SERVER_KEY (default: %(default)s)"
    parser.add_argument("--host", default="127.0.0.1", help=host)


def run(arguments: argparse.Namespace) -> None:
    import asyncio
    import signal

    from adapmen_ray.runs.student_file import read_student
    from adapmen_ray.spaces.server_key import KEY_VARIABLE, server_key
    from adapmen_ray.students.server import serving

    model = read_student(arguments.folder)

    async def serve_until_stopped() -> None:
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # On Windows, Ctrl-C ends the loop by itself.
                asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        async with serving(model, arguments.host, arguments.port) as address:
            to_whom = f" to clients with the key in {KEY_VARIABLE}" if server_key() else ""
            print(f"Serving {arguments.folder} at {address}{to_whom}. Ctrl-C stops it.", flush=True)
            await stopped.wait()

    asyncio.run(serve_until_stopped())
