"""adapmen evaluate"""

import argparse
import contextlib
import json
import logging
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import EVALUATION_KEYS, add_command, settings_help
from adapmen_ray.errors import AdapMenError

logger = logging.getLogger(__name__)


def add_to(commands: Any) -> None:
    summary = "score a run's student, and its expert on the same test episodes"
    epilog = f"The run's own settings apply, but with actors=0.\n\n{settings_help(only=EVALUATION_KEYS)}"
    parser = add_command(commands, "evaluate", summary, run, epilog)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument("words", nargs="*", metavar="key=value", help="changes to the run's settings")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray.cli import display, scoring
    from adapmen_ray.core.spaces import check_fit
    from adapmen_ray.fleet.job import Job, make_job, make_task
    from adapmen_ray.runs.folder import RunFolder
    from adapmen_ray.runs.student_file import read_student

    folder = RunFolder.open(arguments.folder)
    architecture, weights = read_student(folder.path)
    settings = folder.read_settings(
        "actors=0", "data=null", *arguments.words, f"student.hidden={list(architecture.hidden)}"
    )
    task = make_task(settings)
    with contextlib.closing(task.make()) as env:
        check_fit("student", architecture, env.observation_space, env.action_space)
    try:
        job = make_job(settings)
    except AdapMenError as error:
        if any(word.startswith("expert=") for word in arguments.words):
            raise
        logger.warning("The student plays alone. %s", error)
        job = Job(settings, task, None)
    with scoring.crew_for(job) as crew:
        scores = scoring.score_on_test(crew, settings, weights)
    if arguments.json:
        print(json.dumps(scores))
    else:
        display.print_scores(scores)
