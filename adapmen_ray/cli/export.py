"""adapmen export"""

import argparse
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command


def add_to(commands: Any) -> None:
    parser = add_command(commands, "export", "write a run's student as ONNX, with its normalisation inside", run)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder, or an RLlib checkpoint")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the model (default: student.onnx in that folder)")


def run(arguments: argparse.Namespace) -> None:
    from adapmen_ray.runs.student_file import read_student

    student = read_student(arguments.folder)

    from adapmen_ray.runs.export import export_onnx

    folder = arguments.folder if arguments.folder.is_dir() else arguments.folder.parent
    path = arguments.out or folder / "student.onnx"
    export_onnx(student, path)
    print(f"Student: {path}")
