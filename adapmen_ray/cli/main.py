"""Parse the command line, and turn every failure into a short message."""

import argparse
import logging
import os
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from adapmen_ray import __version__, findings
from adapmen_ray.cli import compare, evaluate, expert_check, expert_making, export, replay, report, resume, serve, train
from adapmen_ray.cli.arguments import add_traceback_switch
from adapmen_ray.errors import account_of, full_traceback, printable
from adapmen_ray.local_ray import handling_sigterm
from adapmen_ray.settings.sources import path_of

_ENDLESS_WORD = re.compile(r"(\S{200})\S{200,}(\S{100})")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="adapmen", description="Train a small student from an expert, with few labels and few crashes."
    )
    parser.add_argument("--version", action="version", version=__version__)
    add_traceback_switch(parser, default=False)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (train, resume, evaluate, replay, report, export, serve, compare):
        command.add_to(commands)
    expert = commands.add_parser("expert", help="work with experts")
    expert_commands = expert.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (expert_check, expert_making):
        command.add_to(expert_commands)
    return parser


class _Notices(logging.Handler):
    """This handler prints log records as plain lines on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        # The stream is looked up each time, because a progress bar redirects it.
        print(printable(record.getMessage()), file=sys.stderr)


def _expand_paths(arguments: argparse.Namespace) -> None:
    """Expand each `~` that the shell has left, as in `--out=~/run`."""
    for name, value in list(vars(arguments).items()):
        if isinstance(value, Path):
            setattr(arguments, name, path_of(str(value)))


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(arguments, "words") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:  # key=value words that stand after an option.
        arguments.words += rest
    logger = logging.getLogger("adapmen_ray")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    sys.path.append(os.getcwd())  # For env=module:Id and expert=module:attr.
    try:
        # SIGTERM counts as Ctrl-C, so that a run saves its work when a scheduler stops it.
        with handling_sigterm(signal.default_int_handler), findings.Findings().collecting():
            _expand_paths(arguments)
            return arguments.run(arguments) or 0
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.traceback:
            print(full_traceback(error), file=sys.stderr)
        print("Error:", _ENDLESS_WORD.sub(r"\1[...]\2", account_of(error)), file=sys.stderr)
        return 1
