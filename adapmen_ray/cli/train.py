"""`adapmen train` trains a student, tests it and writes its run folder."""

import argparse
import contextlib
import importlib
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapmen_ray.cli.arguments import add_command, add_settings_words, settings_help
from adapmen_ray.cli.cluster import ray_for
from adapmen_ray.cli.out_file import keep_out_of_runs
from adapmen_ray.collector import making_lasting_objects
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words, preset_names

if TYPE_CHECKING:
    from adapmen_ray.fleet.job import Job
    from adapmen_ray.fleet.training import Training

_NEEDED_BY_RAY = ("ray", "aiohttp.web")  # These go first, since two threads that import slow each other.
_NEEDED_LATER = (
    "adapmen_ray.runs.report",
    "matplotlib.backends.backend_svg",
    "pyarrow.dataset",
    "tensorboard.summary.writer.event_file_writer",
)


def add_to(commands: Any) -> None:
    epilog = f"presets: {', '.join(preset_names())}\n\n{settings_help()}"
    parser = add_command(commands, "train", "train a student", run, epilog)
    add_settings_words(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: a new one under runs/)")


def run(arguments: argparse.Namespace) -> int:
    from adapmen_ray.cli import display

    settings = from_words(arguments.words, RunSettings)

    with display.working("Reading"):
        from adapmen_ray.fleet.planning import make_job
        from adapmen_ray.recipe import Request
        from adapmen_ray.runs.writer import check_vacant

        job = make_job(Request.of(settings, arguments.words))
    first = arguments.words[0]
    out = arguments.out or _new_folder(settings.env if "=" in first else Path(first).stem)
    check_vacant(out)
    keep_out_of_runs(out)
    return train_into(job, out)


def train_into(job: "Job", out: Path, resume: bool = False, replay_expert: bool = False) -> int:
    """Train, test and print the results. Return the exit status."""
    from adapmen_ray.cli import display

    with contextlib.ExitStack() as running:
        with display.working("Starting"):
            from adapmen_ray.fleet.training import Training

            if job.settings.needs_ray:
                _start_ray(running)
            training = running.enter_context(
                contextlib.closing(Training(job, out, resume=resume, replay_expert=replay_expert))
            )
        try:
            summary = _train(training)
            with display.working("Making the report"), ThreadPoolExecutor(1) as meanwhile:
                training.save_clip(summary)
                training.close()
                report = meanwhile.submit(training.save_report)
                running.close()  # Ray's end is mostly waiting too.
                report.result()
        except BaseException:
            if not training.done:
                training.keep_answers()
            was_stopped = training.settings.checks == "stop" and bool(training.findings.found)
            if training.metrics["round"]:
                words = shlex.quote(str(out)) + (" checks=warn" if was_stopped else "")
                print(f"The labels so far are kept. To go on: adapmen resume {words}", file=sys.stderr)
            if not was_stopped:  # That error repeats the finding itself.
                display.print_findings(training.findings.found)
            raise
    _print_results(summary, out)
    display.print_findings(training.findings.found)
    training.findings.stop_if_asked()
    return display.exit_status(summary)


def _start_ray(running: contextlib.ExitStack) -> None:
    """Start Ray, and import what is needed later while this process waits for it.

    That must end before an environment is made here, since MetaDrive's puts stand-ins in place for a moment.
    """
    with making_lasting_objects(), ThreadPoolExecutor(1) as meanwhile:
        for module in _NEEDED_BY_RAY:
            importlib.import_module(module)
        for module in _NEEDED_LATER:
            meanwhile.submit(importlib.import_module, module)
        running.enter_context(ray_for(is_needed=True))


def _train(training: "Training") -> dict[str, Any]:
    from adapmen_ray.cli import display
    from adapmen_ray.fleet.time_left import TimeLeft

    time_left = TimeLeft(training.settings)
    count, key = ("queries", "expert_queries") if training.settings.chooses_queries else ("labels", "labels")
    with display.progress_bar("Training", training.settings.steps, training.steps_used) as update:
        while not training.done:
            metrics, points = training.run_round(), training.validation.points
            update(
                training.steps_used,
                f"return {display.number(points[-1]['return'] if points else None, '.0f')}  δ {metrics['delta']:.2f}  "
                f"p {display.number(metrics['p'], '.3g')}  {count} {metrics[key]:,}",
                time_left.after_round(metrics, training.steps_used),
            )
    with display.progress_bar("Testing", training.test_episodes) as update:
        return training.test(update)


def _print_results(summary: dict[str, Any], out: Path) -> None:
    from adapmen_ray.cli import display
    from adapmen_ray.runs import tables

    display.print_verdict(summary, out)
    display.print_scores({name: summary[name] for name in ("student", "expert")})
    display.print_table(["Training", ""], tables.total_rows([summary]))
    print(f"Report: {out / 'report.html'}")


def _new_folder(name: str) -> Path:
    from adapmen_ray.runs.files import file_name_for
    from adapmen_ray.runs.writer import numbered_paths

    return next(path for path in numbered_paths(Path("runs", file_name_for(name))) if not path.exists())
