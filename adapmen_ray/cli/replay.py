"""`adapmen replay` plays one test episode again, and writes a clip of it."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adapmen_ray.cli.arguments import add_command
from adapmen_ray.cli.out_file import add_out_file, claim_out_files
from adapmen_ray.errors import AdapMenError

if TYPE_CHECKING:
    from adapmen_ray.core.messages import Episode


def add_to(commands: Any) -> None:
    parser = add_command(commands, "replay", "play one test episode again by its seed, and write a clip of it", run)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument("words", nargs="*", metavar="key=value", help="changes to the run's settings")
    parser.add_argument("--seed", type=int, metavar="N", help="as the report lists it (default: the worst episode)")
    parser.add_argument("--expert", action="store_true", help="let the expert play instead of the student")
    add_out_file(parser, "the clip (default: PLAYER-SEED.webp in that folder)")


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray import display
    from adapmen_ray.cli.stored_run import check_student_fits, settings_to_play
    from adapmen_ray.experts.lookup import find_expert
    from adapmen_ray.fleet.job import Job
    from adapmen_ray.fleet.planning import make_task
    from adapmen_ray.fleet.workers.replay import ReplayWorker, is_replay
    from adapmen_ray.recipe import Request
    from adapmen_ray.runs.episode_table import read_episode_table
    from adapmen_ray.runs.files import write_atomically
    from adapmen_ray.runs.folder import RunFolder
    from adapmen_ray.runs.student_file import read_student

    folder, player = RunFolder.open(arguments.folder), "expert" if arguments.expert else "student"
    student, settings = read_student(folder.path), settings_to_play(folder, arguments.words)
    task = make_task(settings).for_student(student.architecture.action_space)
    seed = _worst_seed(folder.read_summary()) if arguments.seed is None else arguments.seed
    seeds = range(task.first_test_seed, task.first_test_seed + task.held_out_episodes)
    if seed not in seeds:
        raise AdapMenError(f"The test episodes have seeds from {seeds[0]} to {seeds[-1]}. Give one of those.")
    if arguments.out and arguments.out.suffix.lower() != ".webp":
        raise AdapMenError("A clip is an animated WebP, which any browser plays. Let --out end in .webp.")
    path = arguments.out or folder.path / f"{player}-{seed}.webp"
    claim_out_files(path, is_own=is_replay, force=arguments.force)
    rows = [] if arguments.words else read_episode_table(folder.test_episodes)
    before = next((row for row in rows if (row["player"], row["seed"]) == (player, seed)), None)
    job = Job(Request.of(settings), task, find_expert(settings) if arguments.expert else None).at_the_experts_stage()
    with display.working("Playing"), contextlib.closing(ReplayWorker(job)) as worker:
        check_student_fits(student, *worker.spaces())
        episode, clip = worker.replay(
            None if arguments.expert else student, seed - seeds[0], before["length"] if before else None
        )
    print(f"With seed {seed}, the {player} {_account_of(episode, before)}")
    if clip:
        write_atomically(path, clip)
    print(f"Clip: {path}" if clip else "There is no clip. That needs a single environment that renders rgb_array.")


def _worst_seed(summary: dict[str, Any] | None) -> int:
    if not (summary and summary.get("assessment")):
        raise AdapMenError("This run lists no test episodes. Give --seed, or let `adapmen evaluate` find the worst.")
    return summary["assessment"]["worst"][0]["seed"]


def _account_of(episode: "Episode", before: dict[str, Any] | None) -> str:
    from adapmen_ray.core.messages import UNEXPLAINED
    from adapmen_ray.verdict.wording import figure

    failure = ", and is terminated" if UNEXPLAINED in episode.flags else ", and crashes"
    ending = failure if episode.failed else ", with a success" if episode.success else ""
    text = f"returns {figure(episode.total_reward)} in {episode.length:,} steps{ending}."
    if before is None:
        return text
    if episode.length == before["length"] and math.isclose(episode.total_reward, before["return"], rel_tol=1e-6):
        return f"{text} That is as in the test."
    return (
        f"{text} In the test it returned {figure(before['return'])} in {before['length']:,} steps, so this is not the "
        "same episode. The environment ignores its seed, has changed, or rounds differently on this machine."
    )
