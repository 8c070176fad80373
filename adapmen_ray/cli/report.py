"""This module is the `adapmen report` command."""

import argparse
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command


def add_to(commands: Any) -> None:
    parser = add_command(commands, "report", "write the report of one run, or of several side by side", run)
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="run folders")
    where = "the page (default: report.html in the run folder, or here for several runs)"
    parser.add_argument("--out", type=Path, metavar="FILE", help=where)


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray.runs.folder import RunFolder

    folders = [RunFolder.open(path) for path in arguments.folders]

    from adapmen_ray.runs.report import write_report

    path = arguments.out or (folders[0].report if len(folders) == 1 else Path("report.html"))
    write_report(folders, path)
    print(f"Report: {path}")
