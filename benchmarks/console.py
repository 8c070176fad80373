"""Start a run with `expert=human`, and open its console in headless Chromium."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from playwright.sync_api import Page, sync_playwright

LAPTOP = {"width": 1366, "height": 680}  # What a browser leaves of a 1366 × 768 screen.


@contextlib.contextmanager
def waiting_for_a_person(*words: Any) -> Iterator[tuple[subprocess.Popen[str], str]]:
    """Start `adapmen WORDS`, and yield its process and the link that it printed."""
    command = [sys.executable, "-m", "adapmen_ray", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            assert process.stdout is not None
            links = (match[0] for line in process.stdout if (match := re.search(r"http://\S+token=\S+", line)))
            yield process, next(links)
        finally:
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(20)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def browser_page() -> Iterator[Page]:
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=found) as browser:
        yield browser.new_context(viewport=LAPTOP).new_page()
