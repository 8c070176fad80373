"""adapmen expert train"""

import argparse
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command, add_settings_words, settings_help
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings
from adapmen_ray.settings.sources import from_words


def add_to(commands: Any) -> None:
    summary = "train an expert with a Q: SAC for continuous actions, DQN for discrete ones, or Q(λ) on Atari RAM"
    parser = add_command(commands, "train", summary, run, settings_help(ExpertTrainingSettings))
    add_settings_words(parser)
    where = "the expert's folder (default: experts/ENV). Training that was begun there goes on"
    parser.add_argument("--out", type=Path, metavar="DIR", help=where)


def run(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, ExpertTrainingSettings)

    from adapmen_ray.cli import display
    from adapmen_ray.experts.fitting.reinforcement import ExpertTraining
    from adapmen_ray.plugins.atari.ram.training import RamTraining
    from adapmen_ray.runs.files import file_name_for

    kind = RamTraining if settings.reads == "ram" else ExpertTraining
    training = kind(settings, arguments.out or Path("experts", file_name_for(settings.env)))
    if training.steps_done:
        print(f"Going on from step {training.steps_done:,}.")
    with display.progress_bar("Training", training.steps, training.steps_done) as update:

        def show() -> None:
            if training.steps_done % 128 == 0 or training.steps_done >= training.steps:
                last, best = (display.number(training.folder.status[key], ".1f") for key in ("return", "best_return"))
                update(min(training.steps_done, training.steps), f"return {last}  best {best}")

        training.run(show)
    print(f"Best return on validation: {training.folder.status['best_return']:,.1f}")
    print(f"Expert: {training.folder.expert_file}")
