"""What the commands' parsers share."""

import argparse
import json
import textwrap
from collections.abc import Callable, Collection
from typing import Any

from adapmen_ray.settings.schema import Section, Settings
from adapmen_ray.settings.sources import fields

# The settings that bear on playing episodes without training.
EVALUATION_KEYS = ("env", "env_kwargs", "expert", "actors", "eval.episodes", "eval.max_steps")


def add_command(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None], epilog: str | None = None
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    return parser


def add_settings_words(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("words", nargs="*", metavar="[PRESET | FILE.yaml] [key=value]", help="later words win")


def settings_help(model: type[Section] = Settings, only: Collection[str] | None = None) -> str:
    lines = ["settings, with their defaults:"]
    for name, field in fields(model):
        if only is None or name in only:
            default = "" if field.is_required() or field.default is None else json.dumps(field.default).strip('"')
            lines.append(f"  {name}={default}")
            lines += textwrap.wrap(field.description or "", 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(lines)
