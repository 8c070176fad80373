"""This module is the `adapmen compare` command."""

import argparse
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command, add_settings_words, settings_help
from adapmen_ray.comparison.schema import CompareSettings
from adapmen_ray.errors import AdapMenError, RemoteTracebackError
from adapmen_ray.local_ray import ray_for
from adapmen_ray.settings.sources import from_words

# A run for each CPU is quicker than a fleet for each run, and it repeats exactly.
_DEFAULTS = ["actors=0", "eval.clip=false"]


def add_to(commands: Any) -> None:
    epilog = (
        f"Every setting of `adapmen train` applies, but with {' '.join(_DEFAULTS)} unless you say otherwise here.\n\n"
        f"{settings_help(CompareSettings, ('methods', 'seeds'))}"
    )
    parser = add_command(commands, "compare", "train methods × seeds, and put them in one table", run, epilog)
    add_settings_words(parser)
    where = "the comparison's folder (default: runs/compare). A comparison that was begun there goes on"
    parser.add_argument("--out", type=Path, default=Path("runs/compare"), metavar="DIR", help=where)


def run(arguments: argparse.Namespace) -> None:
    words, out = arguments.words, arguments.out
    given = {word.partition("=")[0] for word in words}
    words = [*words, *(word for word in _DEFAULTS if word.partition("=")[0] not in given)]
    from_words(words, CompareSettings)  # A mistake is reported before the slow imports.

    from adapmen_ray import display
    from adapmen_ray.comparison import plan, results
    from adapmen_ray.runs.reserved_paths import keep_out_of_runs

    keep_out_of_runs(out)
    trials, failures = plan.plan(words, out), dict[str, str]()
    plan.claim(out, trials)
    if waiting := [trial for trial in trials if not trial.finished]:
        from adapmen_ray.comparison.experiment import run_trials

        with ray_for(True), display.progress_bar("Runs", len(trials), len(trials) - len(waiting)) as update:
            failures = run_trials(waiting, lambda: update(sum(trial.finished for trial in trials)))
    if finished := [trial for trial in trials if trial.finished]:
        header, *rows = results.write_results(finished, out)
        display.print_table(header, rows)
        print(f"Report: {out / 'report.html'}")
        display.print_findings(results.findings_of(finished))
    if len(finished) < len(trials):
        left = (
            f"{len(trials) - len(finished)} of {len(trials)} runs did not finish. The same command goes on with them."
        )
        causes = sorted(failures)[:5]
        raise AdapMenError("\n".join([left, *causes])) from RemoteTracebackError(
            "\n".join(map(failures.__getitem__, causes))
        )
