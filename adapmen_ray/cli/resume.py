"""`adapmen resume` goes on with a run that was cut off, or extends one."""

import argparse
import os
from operator import attrgetter
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command, add_replay_switch
from adapmen_ray.cli.train import train_into
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import OBJECT_MARK
from adapmen_ray.settings.sections import StudentSettings

# The checkpoint and the labels would not fit a run that differs in one of these.
_FIXED_KEYS = (
    "env",
    "method",
    "data",
    "data_columns",
    "learner.few_labels",
    "learner.soft_labels",
    *(f"student.{key}" for key in StudentSettings.model_fields),
)
_STOPPED = "has stopped, since validation showed its requirements met. To go on, give require.stop=false."


def add_to(commands: Any) -> None:
    epilog = f"Any setting of `adapmen train` may change, but for {', '.join(_FIXED_KEYS)}."
    parser = add_command(commands, "resume", "go on with a run that was cut off, or extend one", run, epilog)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument("words", nargs="*", metavar="key=value", help="changes to its settings, such as steps=50000")
    add_replay_switch(parser)


def run(arguments: argparse.Namespace) -> int:
    from adapmen_ray import display
    from adapmen_ray.fleet.planning import make_job, service_for
    from adapmen_ray.fleet.repair import repaired

    folder = repaired(arguments.folder)
    if not folder.config.exists() and any(folder.labels.glob("*.parquet")):
        raise AdapMenError(f"{folder.config} is missing. Copy it again, or reuse the labels in a new run with data=.")
    if not folder.config.exists():
        raise AdapMenError(f"{folder.path} has not begun to train. If its run has ended, delete it and train again.")
    request = folder.request_to_resume(*arguments.words)
    for key in _FIXED_KEYS:
        before, now = (attrgetter(key)(each) for each in (request.stored, request.settings))
        if before != now and not _may_be_named_anew(before, now):
            raise AdapMenError(f"A run cannot change {key}, which is {before}. Drop that word, or train a new run.")
    # New settings may bring more steps. With none, a finished run needs neither its expert nor its environment.
    job = make_job(request, resumed=folder) if arguments.words else None
    settings = job.settings if job else request.settings
    counts = {name: values[-1] for name, values in folder.read_columns(folder.metrics).items()}
    pacing = service_for(settings).pacing_for(settings)
    summary = folder.read_summary() or {}
    has_stopped = summary.get("stopped_early") and not arguments.words
    is_judged = request.stored and request.stored.require.limits == settings.require.limits
    if summary and is_judged and folder.student.exists() and counts and (has_stopped or pacing.is_done(counts)):
        if not folder.report.exists() and os.access(folder.path, os.W_OK):
            from adapmen_ray.runs.report import write_report

            write_report([folder], folder.report)
        print(folder.path, _STOPPED if has_stopped else pacing.why_done(counts))
        if summary.get("verdict"):
            display.print_verdict(summary, folder.path)
        return display.exit_status(summary)
    return train_into(
        job or make_job(request, resumed=folder), folder.path, resume=True, replay_expert=arguments.replay_expert
    )


def _may_be_named_anew(before: Any, now: Any) -> bool:
    """Say whether the change is allowed: a Python object has no name yet, and the user's file may have moved."""
    return str(before).startswith(OBJECT_MARK) or (".py:" in str(before) and ":" in str(now))
