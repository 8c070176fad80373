"""`adapmen expert check` scores an expert, and tests its Q."""

import argparse
import json
import sys
from typing import Any

from pydantic import Field

from adapmen_ray.cli.arguments import EVALUATION_KEYS, add_command, add_settings_words, settings_help
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Findings
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words, with_values


class CheckSettings(RunSettings):
    """These are the settings of `adapmen expert check`."""

    probes: int = Field(
        60, ge=0, le=100_000, description="Perturbed rollouts that test whether a Q ranks mistakes. 0 skips the test."
    )


def add_to(commands: Any) -> None:
    summary = "score an expert on the test episodes, and say whether its Q is fit to gate with"
    parser = add_command(
        commands, "check", summary, run, settings_help(CheckSettings, (*EVALUATION_KEYS, "expert_q", "probes", "seed"))
    )
    add_settings_words(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of lines")


def run(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, CheckSettings)

    from adapmen_ray import display
    from adapmen_ray.cli import scoring
    from adapmen_ray.envs.evaluation import score
    from adapmen_ray.experts import q_check
    from adapmen_ray.fleet.evaluation.evaluator import Evaluator
    from adapmen_ray.fleet.planning import make_job, service_for
    from adapmen_ray.runs.worst_outcomes import WorstSeen

    if service_for(settings).needs_attendance:
        raise AdapMenError("A person cannot be checked unattended. `adapmen expert record` prints their return.")
    job = make_job(with_values(settings, {"eval.expert": True}))
    with Findings(settings.checks, job.findings).collecting() as findings, scoring.workers_for(job) as workers:
        metrics = score(scoring.play_test(job, Evaluator(job, workers, findings, WorstSeen()), None).expert)
        with display.progress_bar("Probing the Q", settings.probes) as update:
            probes = workers.probe_q(settings.probes, update)
    q_metrics, verdict = q_check.judge(probes)
    metrics |= q_metrics
    if arguments.json:
        print(json.dumps(metrics | ({"warnings": findings.records()} if findings.found else {})))
    else:
        for name, value in metrics.items():
            print(f"{name:<20}{'-' if value is None else round(value, 3) if isinstance(value, float) else value}")
    if settings.probes:
        print(verdict, file=sys.stderr, flush=True)
    display.print_findings(findings.found)
    findings.stop_if_asked()
