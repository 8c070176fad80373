"""adapmen resume"""

import argparse
import math
from operator import attrgetter
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command
from adapmen_ray.cli.train import train_into
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import OBJECT_MARK

# The checkpoint and the labels would not fit a run that differs in one of these.
_FIXED_KEYS = ("env", "method", "data", "student.hidden", "student.normalize", "learner.buffer_size")


def add_to(commands: Any) -> None:
    epilog = f"Any setting of `adapmen train` may change, but for {', '.join(_FIXED_KEYS)}."
    parser = add_command(commands, "resume", "go on with a run that was cut off, or extend one", run, epilog)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument("words", nargs="*", metavar="key=value", help="changes to its settings, such as steps=50000")


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray.fleet.job import make_job
    from adapmen_ray.runs.folder import RunFolder

    folder = RunFolder.open(arguments.folder.expanduser())
    if not folder.config.exists():
        raise AdapMenError(f"{folder.path} has not begun to train. If its run has ended, delete it and train again.")
    stored, settings = folder.read_settings(), folder.read_settings(*arguments.words)
    for key in _FIXED_KEYS:
        before, now = (attrgetter(key)(each) for each in (stored, settings))
        if before != now and not str(before).startswith(OBJECT_MARK):
            raise AdapMenError(f"A run cannot change {key}, which is {before}. Drop that word, or train a new run.")
    summary = folder.read_summary()
    if summary and settings.has_person and summary["labels"] >= (settings.label_budget or math.inf):
        print(f"{folder.path} has its {summary['labels']:,} labels. To extend it, give more with label_budget=...")
        return
    if summary and settings.steps <= (summary["env_steps"] if settings.has_person else stored.steps):
        print(f"{folder.path} has finished its {stored.steps:,} steps. To extend it, give more with steps=...")
        return
    train_into(make_job(settings), folder.path, resume=True)
