"""adapmen expert record"""

import argparse
import contextlib
import statistics
import sys
from itertools import islice
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command, add_out_file, add_settings_words, claim_out_file, settings_help
from adapmen_ray.registry import HUMAN
from adapmen_ray.settings.expert_schema import RecordSettings
from adapmen_ray.settings.sources import from_words


def add_to(commands: Any) -> None:
    parser = add_command(
        commands, "record", "record an expert's episodes to Parquet", run, settings_help(RecordSettings)
    )
    add_settings_words(parser)
    add_out_file(parser, "episodes.parquet")


def run(arguments: argparse.Namespace) -> None:
    settings = from_words(arguments.words, RecordSettings)
    (_record_person if settings.expert == HUMAN else _record_program)(settings, arguments.out)


def _record_person(settings: RecordSettings, out: Path) -> None:
    from adapmen_ray.envs.lookup import find_task
    from adapmen_ray.plugins.human.recording import record

    task = find_task(settings.env, settings.env_kwargs)
    claim_out_file(out)
    try:
        returns, minutes = record(task, settings, out)
    except BaseException:
        if out.exists():
            print(f"The steps so far are kept in {out}.", file=sys.stderr)
        raise
    mean = f", mean return {statistics.mean(returns):,.1f}" if returns else ""
    print(f"{_episodes(len(returns))}, {minutes:.1f} minutes{mean}: {out}")


def _record_program(settings: RecordSettings, out: Path) -> None:
    from adapmen_ray.cli import display
    from adapmen_ray.core.messages import join_rows
    from adapmen_ray.envs.lookup import find_task
    from adapmen_ray.experts.fitting.transitions import Transitions, play_episodes, write_transitions
    from adapmen_ray.experts.lookup import find_expert

    task, source, episodes = find_task(settings.env, settings.env_kwargs), find_expert(settings), []
    claim_out_file(out)
    with contextlib.closing(task.make()) as env, display.progress_bar("Recording", settings.episodes) as update:
        expert = source.load(task, env)
        try:
            for rows in islice(play_episodes(task, env, expert, settings.seed, settings.max_steps), settings.episodes):
                episodes.append(rows)
                update(len(episodes))
        finally:  # Episodes that were finished survive an interruption or a fault.
            if episodes:
                data = Transitions(env.observation_space, env.action_space, join_rows(episodes))
                write_transitions(out, data, settings.model_dump(mode="json"))
                steps, mean = len(data.rows["step"]), data.rows["reward"].sum() / len(episodes)
                print(f"{_episodes(len(episodes))}, {steps:,} steps, mean return {mean:,.1f}: {out}")


def _episodes(count: int) -> str:
    return "1 episode" if count == 1 else f"{count:,} episodes"
