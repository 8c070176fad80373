"""`adapmen train` trains a student, tests it and writes its run folder."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapmen_ray.cli.arguments import add_command, add_settings_words, settings_help
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words, preset_names

if TYPE_CHECKING:
    from adapmen_ray.fleet.job import Job


def add_to(commands: Any) -> None:
    epilog = f"presets: {', '.join(preset_names())}\n\n{settings_help()}"
    parser = add_command(commands, "train", "train a student", run, epilog)
    add_settings_words(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: a new one under runs/)")


def run(arguments: argparse.Namespace) -> int:
    from adapmen_ray import display

    settings = from_words(arguments.words, RunSettings)
    with display.working("Reading"):
        from adapmen_ray.fleet.planning import make_job
        from adapmen_ray.recipe import Request

        job = make_job(Request.of(settings, arguments.words))
    first = arguments.words[0]
    return train_into(job, arguments.out, name=None if "=" in first else Path(first).stem)


def train_into(job: "Job", out: Path | None, **options: Any) -> int:
    """Train, test and print the results. Return the exit status."""
    from adapmen_ray import display
    from adapmen_ray.runs import tables
    from adapmen_ray.whole_run import run_to_the_end

    summary, folder, findings = run_to_the_end(job, out, **options)
    display.print_verdict(summary, folder)
    display.print_scores({name: summary[name] for name in ("student", "expert")})
    display.print_table(["Training", ""], tables.total_rows([summary]))
    print(f"Report: {folder / 'report.html'}")
    display.print_findings(findings.found)
    findings.stop_if_asked()
    return display.exit_status(summary)
