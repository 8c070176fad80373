"""`adapmen export` writes a student as ONNX or C, or a recording as a Minari dataset."""

import argparse
import logging
from pathlib import Path
from typing import Any

from adapmen_ray.cli.arguments import add_command
from adapmen_ray.cli.out_file import add_out_file, claim_out_files
from adapmen_ray.errors import AdapMenError

logger = logging.getLogger(__name__)
_NAME = "student"


def add_to(commands: Any) -> None:
    parser = add_command(commands, "export", "write a run's student as ONNX or C, with its normalisation inside", run)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder, or an RLlib checkpoint")
    dataset = "DIR is a file from `expert record`: write it as a local Minari dataset, such as mine/cartpole-v0"
    parser.add_argument("--minari", metavar="ID", help=dataset)
    out = "FILE.onnx, or FILE.c for C99 with a header (default: student.onnx in that folder)"
    add_out_file(parser, out)
    parser.add_argument("--name", default=_NAME, help=f"the prefix of the C symbols and macros (default: {_NAME})")
    mask = "add the input `action_mask`, which is true for each discrete action that is allowed"
    parser.add_argument("--action-mask", action="store_true", help=mask)
    score = "add the output `unfamiliarity`, which is above 1 for an observation unlike those of training"
    parser.add_argument("--unfamiliarity", action="store_true", help=score)


def run(arguments: argparse.Namespace) -> None:
    (_export_recording if arguments.minari else _export_student)(arguments)


def _export_recording(arguments: argparse.Namespace) -> None:
    from adapmen_ray.datasets.minari_data import write_dataset
    from adapmen_ray.datasets.transitions import read_transitions

    if arguments.out:
        raise AdapMenError("Minari keeps its datasets in one folder. Drop --out, and set MINARI_DATASETS_PATH.")
    print(f"Dataset: {write_dataset(read_transitions(arguments.folder), arguments.minari)}")


def _export_student(arguments: argparse.Namespace) -> None:
    from adapmen_ray.runs.student_file import FILE_NAME, read_student

    student = read_student(arguments.folder)
    source = arguments.folder / FILE_NAME if arguments.folder.is_dir() else arguments.folder
    path = arguments.out or source.with_name("student.onnx")
    if path.exists() and path.samefile(source):
        raise AdapMenError(f"{path} is the student itself, and not even --force replaces it. Choose another --out.")

    from adapmen_ray.runs.c_export import c_files_of, export_c, is_c_export
    from adapmen_ray.runs.export import export_onnx, is_onnx_export

    options = arguments.action_mask, arguments.unfamiliarity
    if path.suffix.lower() in (".c", ".h"):
        claim_out_files(*c_files_of(path), is_own=is_c_export, force=arguments.force)
        print("Student: {} and {}".format(*export_c(student, path, *options, arguments.name)))
        return
    if arguments.name != _NAME:
        raise AdapMenError("--name is the prefix of C symbols. Let --out end in .c, or drop --name.")
    claim_out_files(path, is_own=is_onnx_export, force=arguments.force)
    export_onnx(student, path, *options)
    if path.suffix.lower() != ".onnx":
        logger.warning("%s is an ONNX file, whatever its name says. For C, let --out end in .c.", path)
    print(f"Student: {path}")
