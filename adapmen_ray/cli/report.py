"""This module is the `adapmen report` command."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command
from adapmen_ray.cli.out_file import add_out_file, claim_out_files


def add_to(commands: Any) -> None:
    parser = add_command(commands, "report", "write the report of one run, or of several side by side", run)
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="run folders")
    where = "the page (default: report.html in the run folder, or here for several runs)"
    add_out_file(parser, where)


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray.runs.folder import RunFolder

    folders = [RunFolder.open(path) for path in arguments.folders]

    from adapmen_ray.runs.report import write_report

    path = arguments.out or (folders[0].report if len(folders) == 1 else Path("report.html"))
    is_the_runs_own = len(folders) == 1 and os.path.realpath(path) == os.path.realpath(folders[0].report)
    if not is_the_runs_own or path.is_symlink():
        claim_out_files(path, is_own=_is_report, force=arguments.force)
    write_report(folders, path)
    print(f"Report: {path}")


def _is_report(path: Path) -> bool:
    """Say whether any release wrote this page as the report of runs, and not as that of `adapmen compare`."""
    return bool(re.match(rb"<!doctype html>.{,500}<title>AdapMen: (?!a comparison on )", path.read_bytes(), re.DOTALL))
