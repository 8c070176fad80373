"""adapmen expert check"""

import argparse
import json
from typing import Any

from adapmen_ray.cli.arguments import EVALUATION_KEYS, add_command, add_settings_words, settings_help
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sources import from_words


def add_to(commands: Any) -> None:
    summary = "check that an expert fits its environment, and score it on the test episodes"
    parser = add_command(commands, "check", summary, run, settings_help(only=EVALUATION_KEYS))
    add_settings_words(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of lines")


def run(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, Settings)

    from adapmen_ray.cli import scoring
    from adapmen_ray.fleet.job import make_job

    scores = scoring.score_on_test(make_job(settings), None)["expert"]
    if arguments.json:
        print(json.dumps(scores))
    else:
        for name, value in scores.items():
            print(f"{name:<12}{'-' if value is None else round(value, 3)}")
