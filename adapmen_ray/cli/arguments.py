"""The commands' parsers share these helpers."""

import argparse
import json
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import Any

from pydantic.fields import FieldInfo

from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.schema import COMMON_KEYS
from adapmen_ray.settings.sections import Section
from adapmen_ray.settings.sources import fields

Command = Callable[[argparse.Namespace], int | None]  # It may return an exit status.
# The settings that bear on playing episodes without training.
EVALUATION_KEYS = (
    "env",
    "env_kwargs",
    "checks",
    "expert",
    "expert_vecnormalize",
    "actors",
    "eval.episodes",
    "eval.max_steps",
    "expert_actors",
    "expert_resources",
)


def add_command(
    commands: Any, name: str, summary: str, run: Command, epilog: str | None = None
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_traceback_switch(parser, default=argparse.SUPPRESS)
    parser.set_defaults(run=run)
    return parser


def add_traceback_switch(parser: argparse.ArgumentParser, default: Any) -> None:
    """Add `--traceback`, which may stand before the command or after it."""
    parser.add_argument("--traceback", action="store_true", default=default, help="show the full traceback of an error")


def add_settings_words(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("words", nargs="*", metavar="[PRESET | FILE.yaml] [key=value]", help="later words win")


def add_replay_switch(parser: argparse.ArgumentParser) -> None:
    meaning = "let the expert play its test episodes again, instead of reusing those in the run folder"
    parser.add_argument("--replay-expert", action="store_true", help=meaning)


def settings_help(model: type[Section] = RunSettings, only: Collection[str] | None = None) -> str:
    """List the settings with their defaults. Those of a training run come in two parts, the common ones first."""
    known = {name: field for name, field in fields(model) if only is None or name in only}
    if only is not None or not issubclass(model, RunSettings):
        return _listing("settings, with their defaults:", known)
    common = {name: known.pop(name) for name in COMMON_KEYS}
    return f"{_listing('common settings, with their defaults:', common)}\n\n{_listing('advanced settings:', known)}"


def _listing(title: str, known: Mapping[str, FieldInfo]) -> str:
    lines = [title]
    for name, field in known.items():
        default = "" if field.is_required() or field.default is None else json.dumps(field.default).strip('"')
        lines.append(f"  {name}={default}")
        lines += textwrap.wrap(field.description or "", 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(lines)
