"""`adapmen evaluate` tests a stored student again."""

import argparse
import json
import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapmen_ray.cli.arguments import EVALUATION_KEYS, add_command, add_replay_switch, settings_help
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.registry import EXPERT_SERVICES
from adapmen_ray.settings.requirements import RATES
from adapmen_ray.settings.schema import NO_EXPERT
from adapmen_ray.settings.secrets import scrubbed
from adapmen_ray.settings.sources import with_values

if TYPE_CHECKING:
    from adapmen_ray.methods.lookup import RunSettings
    from adapmen_ray.runs.folder import RunFolder
    from adapmen_ray.students.architecture import StudentModel
    from adapmen_ray.verdict.advice import Evidence

logger = logging.getLogger(__name__)

_REQUIREMENTS = ("return", "share", *RATES, "info")


def add_to(commands: Any) -> None:
    summary = "score a run's student, and its expert on the same test episodes"
    keys = (
        *EVALUATION_KEYS,
        "eval.expert",
        "eval.split_by",
        "terminated_means",
        *(f"require.{name}" for name in _REQUIREMENTS),
    )
    epilog = f"The run's own settings apply, but with actors=0.\n\n{settings_help(only=keys)}"
    parser = add_command(commands, "evaluate", summary, run, epilog)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument("words", nargs="*", metavar="key=value", help="changes to the run's settings")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    add_replay_switch(parser)


def run(arguments: argparse.Namespace) -> int:
    from adapmen_ray import display
    from adapmen_ray.cli.stored_run import settings_to_play
    from adapmen_ray.runs.folder import RunFolder
    from adapmen_ray.runs.student_file import read_student
    from adapmen_ray.verdict.wording import worst_table

    folder = RunFolder.open(arguments.folder)
    student = read_student(folder.path)
    settings = _with_expert_test_for(settings_to_play(folder, arguments.words), folder, arguments.words)
    with Findings(settings.checks).collecting() as findings:
        scores, judged = _score(student, settings, folder, findings, arguments)
    if arguments.json:
        extras = judged if judged["verdict"] or settings.eval.split_by else {}
        print(json.dumps(scores | extras | ({"warnings": findings.records()} if findings.found else {})))
    else:
        changes = [word for word in arguments.words if not word.startswith("eval.episodes=")]
        display.print_verdict(judged, folder.path, scrubbed(shlex.join(changes), settings.own_settings))
        display.print_scores(scores)
        print("The student's worst episodes, which `adapmen replay` shows by their seed:")
        display.print_table(*worst_table(judged["assessment"]))
    display.print_findings(findings.found)
    findings.stop_if_asked()
    return display.exit_status(judged)


def _score(
    student: "StudentModel",
    settings: "RunSettings",
    folder: "RunFolder",
    findings: Findings,
    arguments: argparse.Namespace,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the scores of both players, and the verdict with its assessment."""
    from adapmen_ray.cli import scoring
    from adapmen_ray.cli.stored_run import check_student_fits
    from adapmen_ray.envs.evaluation import score
    from adapmen_ray.experts.lookup import find_expert
    from adapmen_ray.fleet.evaluation.evaluator import Evaluator
    from adapmen_ray.fleet.job import Job
    from adapmen_ray.fleet.planning import make_task
    from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
    from adapmen_ray.recipe import Request
    from adapmen_ray.runs.worst_outcomes import WorstSeen
    from adapmen_ray.verdict.assessment import assess

    architecture = student.architecture
    task, expert = make_task(settings).for_student(architecture.action_space), None
    try:
        expert = find_expert(settings) if settings.eval.expert else None
    except AdapMenError as error:
        if any(word.startswith("expert=") for word in arguments.words):
            raise
        if settings.expert == NO_EXPERT:
            logger.info("The student plays alone. %s", error)
        elif settings.expert not in EXPERT_SERVICES:
            findings.add(Finding("expert-test-failed", f"The student plays alone. {error}"))
    only_the_test = with_values(settings, {"eval.clip": False, "require.stop": False})
    job = Job(Request.of(only_the_test), task, expert).at_the_experts_stage()
    with scoring.workers_for(job) as workers:
        check_student_fits(student, *workers.ask(EvaluationWorker.spaces))
        workers.brief(EvaluationWorker.expect_student, architecture)
        evaluator = Evaluator(job, workers, findings, WorstSeen(folder, writes=False), folder, arguments.replay_expert)
        trials = scoring.play_test(job, evaluator, student)
    scores = {"student": score(trials.student), "expert": score(trials.expert)}
    return scores, assess(trials, settings, task.first_test_seed, _evidence_of(folder, settings, findings))


def _evidence_of(folder: "RunFolder", settings: "RunSettings", findings: Findings) -> "Evidence":
    """Return what the run's training has shown, as far as its files can still be read."""
    from adapmen_ray.verdict.advice import Evidence

    try:
        summary, curve = folder.read_summary() or {}, folder.read_rows(folder.validation)
    except AdapMenError:
        summary, curve = {}, []
    codes = findings.codes | {warning["code"] for warning in summary.get("warnings", ())}
    return Evidence(codes, curve, bool(settings.most_queries), bool(summary.get("stopped_early")))


def _with_expert_test_for(settings: "RunSettings", folder: "RunFolder", words: list[str]) -> "RunSettings":
    """Let the expert play even after a run under a budget, unless the user says otherwise or it is a server."""
    is_given = "eval.expert" in folder.read_recipe()[0] or any(word.startswith("eval.expert=") for word in words)
    plays = not settings.expert_is_remote or settings.require.share is not None
    return settings if is_given else with_values(settings, {"eval.expert": plays})
