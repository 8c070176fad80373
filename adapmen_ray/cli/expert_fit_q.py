"""adapmen expert fit-q"""

import argparse
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command, add_out_file, add_settings_words, claim_out_file, settings_help
from adapmen_ray.settings.expert_schema import FitSettings
from adapmen_ray.settings.sources import from_words


def add_to(commands: Any) -> None:
    summary = "fit a Q for an expert: on perturbed rollouts, or by CQL from recorded episodes"
    parser = add_command(commands, "fit-q", summary, run, settings_help(FitSettings))
    add_settings_words(parser)
    add_out_file(parser, "q.safetensors")
    parser.add_argument("--with-policy", action="store_true", help="also store the policy, to make a whole expert")


def run(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, FitSettings)
    claim_out_file(arguments.out)

    from adapmen_ray.cli import display
    from adapmen_ray.experts.fitting.fit_q import fit_q
    from adapmen_ray.experts.formats import native

    model = fit_q(settings, arguments.with_policy, display.progress_bar)
    # The file may be passed on, so it names its sources without their folders.
    sources = {key: Path(value).name for key in ("expert", "data") if (value := getattr(settings, key))}
    native.write(
        arguments.out, model, settings.model_dump(mode="json", exclude={"expert_q", "expert_vecnormalize"}) | sources
    )
    print(f"Train with it: {'expert' if arguments.with_policy else 'expert_q'}={arguments.out}")
