"""This module has the commands that make experts: `adapmen expert train`, `record` and `fit-q`."""

import argparse
import contextlib
import json
import statistics
import sys
from itertools import islice
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command, add_settings_words, settings_help
from adapmen_ray.cli.out_file import add_out_file, claim_out_files
from adapmen_ray.registry import HUMAN
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings, FitSettings, RecordSettings
from adapmen_ray.settings.sources import from_words


def add_to(commands: Any) -> None:
    summary = "train an expert with a Q: SAC for continuous actions, DQN for discrete ones, or Q(λ) on Atari RAM"
    parser = add_command(commands, "train", summary, _train, settings_help(ExpertTrainingSettings))
    add_settings_words(parser)
    where = "the expert's folder (default: experts/ENV). Training that was begun there goes on"
    parser.add_argument("--out", type=Path, metavar="DIR", help=where)

    parser = add_command(
        commands, "record", "record an expert's episodes to Parquet", _record, settings_help(RecordSettings)
    )
    add_settings_words(parser)
    add_out_file(parser, "the recording (default: %(default)s)", Path("episodes.parquet"))

    summary = "fit a Q for an expert: on perturbed rollouts, or by CQL from recorded episodes"
    parser = add_command(commands, "fit-q", summary, _fit_q, settings_help(FitSettings))
    add_settings_words(parser)
    add_out_file(parser, "the Q (default: %(default)s)", Path("q.safetensors"))
    parser.add_argument("--with-policy", action="store_true", help="also store the policy, to make a whole expert")


def _train(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, ExpertTrainingSettings)

    from adapmen_ray import display
    from adapmen_ray.experts.fitting.reinforcement import ExpertTraining
    from adapmen_ray.plugins.atari.ram.training import RamTraining
    from adapmen_ray.runs.files import file_name_for
    from adapmen_ray.runs.reserved_paths import keep_out_of_runs

    kind = RamTraining if settings.reads == "ram" else ExpertTraining
    keep_out_of_runs(out := arguments.out or Path("experts", file_name_for(settings.env)))
    training = kind(settings, out)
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


def _record(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, RecordSettings)
    (_record_person if settings.expert == HUMAN else _record_program)(settings, arguments.out, arguments.force)


def _record_person(settings: RecordSettings, out: Path, force: bool) -> None:
    from adapmen_ray.envs.lookup import find_task
    from adapmen_ray.plugins.human.recording import record

    task = find_task(settings.env, settings.env_kwargs)
    claim_out_files(out, is_own=lambda _: False, force=force)  # A person's play cannot be made again.
    before = out.exists() and out.stat().st_mtime_ns
    try:
        returns, minutes = record(task, settings, out)
    except BaseException:
        if out.exists() and out.stat().st_mtime_ns != before:
            print(f"The steps so far are kept in {out}.", file=sys.stderr)
        raise
    mean = f", mean return {statistics.mean(returns):,.1f}" if returns else ""
    print(f"{_episodes(len(returns))}, {minutes:.1f} minutes{mean}: {out}")


def _record_program(settings: RecordSettings, out: Path, force: bool) -> None:
    from adapmen_ray import display
    from adapmen_ray.core.messages import join_rows
    from adapmen_ray.datasets.transitions import Transitions, play_episodes, write_transitions
    from adapmen_ray.envs.lookup import find_task
    from adapmen_ray.experts.lookup import find_expert

    task, source, episodes = find_task(settings.env, settings.env_kwargs), find_expert(settings), []
    about = settings.model_dump(mode="json")
    claim_out_files(out, is_own=lambda path: _about_recording(path) == about, force=force)
    with contextlib.closing(task.make()) as env, display.progress_bar("Recording", settings.episodes) as update:
        expert = source.load(task, env)
        try:
            for rows in islice(play_episodes(task, env, expert, settings.seed, settings.max_steps), settings.episodes):
                episodes.append(rows)
                update(len(episodes))
        finally:  # Episodes that were finished survive an interruption or a fault.
            if episodes:
                data = Transitions(env.observation_space, env.action_space, join_rows(episodes))
                write_transitions(out, data, about)
                steps, mean = len(data.rows["step"]), data.rows["reward"].sum() / len(episodes)
                print(f"{_episodes(len(episodes))}, {steps:,} steps, mean return {mean:,.1f}: {out}")


def _about_recording(path: Path) -> Any:
    """Return the settings of a recording. One with other settings cost queries that this command would not repeat."""
    import pyarrow.parquet as pq

    return json.loads(pq.read_schema(path).metadata[b"adapmen"])["about"]


def _episodes(count: int) -> str:
    return "1 episode" if count == 1 else f"{count:,} episodes"


def _fit_q(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, FitSettings)

    from adapmen_ray.runs.files import header_in

    # The file may be passed on, so it names its sources without their folders.
    sources = {key: Path(value).name for key in ("expert", "data") if (value := getattr(settings, key))}
    about = settings.model_dump(mode="json", exclude={"expert_q", "expert_vecnormalize"}) | sources
    claim_out_files(arguments.out, is_own=lambda path: header_in(path)["about"] == about, force=arguments.force)

    from adapmen_ray import display
    from adapmen_ray.experts.fitting.fit_q import fit_q
    from adapmen_ray.experts.formats import native

    native.write(arguments.out, fit_q(settings, arguments.with_policy, display.progress_bar), about)
    print(f"Train with it: {'expert' if arguments.with_policy else 'expert_q'}={arguments.out}")
