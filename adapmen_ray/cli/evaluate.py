"""`adapmen evaluate` tests a stored student again."""

import argparse
import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapmen_ray.cli.arguments import EVALUATION_KEYS, add_command, add_replay_switch, settings_help
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.registry import EXPERT_SERVICES
from adapmen_ray.settings.schema import NO_EXPERT
from adapmen_ray.settings.sources import with_values

if TYPE_CHECKING:
    from adapmen_ray.methods.lookup import RunSettings
    from adapmen_ray.runs.folder import RunFolder
    from adapmen_ray.students.architecture import StudentModel

logger = logging.getLogger(__name__)


def add_to(commands: Any) -> None:
    summary = "score a run's student, and its expert on the same test episodes"
    epilog = (
        f"The run's own settings apply, but with actors=0.\n\n{settings_help(only=(*EVALUATION_KEYS, 'eval.expert'))}"
    )
    parser = add_command(commands, "evaluate", summary, run, epilog)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument("words", nargs="*", metavar="key=value", help="changes to the run's settings")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    add_replay_switch(parser)


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray.cli import display
    from adapmen_ray.fleet.planning import with_absolute_paths
    from adapmen_ray.runs.folder import RunFolder
    from adapmen_ray.runs.student_file import read_student

    folder = RunFolder.open(arguments.folder)
    student = read_student(folder.path)
    settings = folder.read_settings("actors=0", "data=null", "ask=now", *arguments.words)
    # The stored student has its network inside, so the user's module and method are left out.
    settings = with_absolute_paths(with_values(settings, {"student.module": None, "method": "adapmen"}))
    settings = _with_expert_test_for(settings, folder, arguments.words)
    with Findings(settings.checks).collecting() as findings:
        scores = _score(student, settings, folder, findings, arguments)
    if arguments.json:
        print(json.dumps(scores | ({"warnings": findings.records()} if findings.found else {})))
    else:
        display.print_scores(scores)
    display.print_findings(findings.found)
    findings.stop_if_asked()


def _score(
    student: "StudentModel",
    settings: "RunSettings",
    folder: "RunFolder",
    findings: Findings,
    arguments: argparse.Namespace,
) -> dict[str, Any]:
    from adapmen_ray.cli import scoring
    from adapmen_ray.experts.lookup import find_expert
    from adapmen_ray.fleet.expert_test import ExpertTest
    from adapmen_ray.fleet.job import Job
    from adapmen_ray.fleet.planning import make_task
    from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
    from adapmen_ray.recipe import Request
    from adapmen_ray.spaces.description import check_fit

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
    job = Job(Request.of(settings), task, expert)
    with scoring.workers_for(job) as workers:
        observation_space, action_space = workers.ask(EvaluationWorker.spaces)
        check_fit("student", architecture, architecture.part_of(observation_space), action_space)
        workers.brief(EvaluationWorker.expect_student, architecture)
        return scoring.score_on_test(job, workers, findings, student, ExpertTest(job, folder, arguments.replay_expert))


def _with_expert_test_for(settings: "RunSettings", folder: "RunFolder", words: list[str]) -> "RunSettings":
    """Derive `eval.expert` again if a server takes the place of a local expert, or the other way round."""
    if settings.expert_is_remote == folder.read_settings().expert_is_remote:
        return settings
    is_given = "eval.expert" in folder.request_to_resume("data=null", "ask=now", *words).given
    return settings if is_given else with_values(settings, {"eval.expert": not settings.expert_is_remote})
