"""Export a student on vectors as C99 and a header. The code uses no heap, and no library but libm."""

import math
import re
import textwrap
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import onnx
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.c_program import Cells, CProgram
from adapmen_ray.runs.export import DECODER, MASK, RAW_OUTPUTS, UNFAMILIARITY, onnx_model_of
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.spaces.layout import NEXT_STATE, OBSERVATION, STATE, KeyPath, leaves_of
from adapmen_ray.spaces.text import is_text
from adapmen_ray.spaces.validity import is_encoded_as_bits, one_hot_widths
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.memory import StateSizes

_OPENING = "/* Written by adapmen export."
_IS_FINITE = """/* This reads the bits, because -ffast-math removes isfinite. */
static int {name}_is_finite(const float *value)
{{
    union {{ float number; uint32_t bits; }} both;
    both.number = *value;
    return (both.bits & 0x7f800000u) != 0x7f800000u;
}}
"""


@dataclass(frozen=True)
class _Function:
    """A _Function is one of the student's public functions."""

    result: str
    name: str
    arguments: list[str]
    meaning: str
    program: CProgram

    @property
    def signature(self) -> str:
        return f"{self.result} {self.name}({', '.join(self.arguments)})"

    def plain_form(self, stamp: str) -> str:
        """Define it under its plain name too, which other languages call and on which two namesakes clash."""
        passed = ", ".join(each.rpartition("*")[2] for each in self.arguments)
        call = f"return {self.name}_{stamp}({passed});"
        return f"#undef {self.name}\n{self.signature};\n{self.signature}\n{{\n    {call}\n}}\n"


def c_files_of(path: Path) -> tuple[Path, Path]:
    """Return the source and the header that share this path's stem."""
    return path.with_suffix(".c"), path.with_suffix(".h")


def is_c_export(path: Path) -> bool:
    return path.read_text(encoding="utf-8").startswith(_OPENING)


def export_c(
    model: StudentModel, path: Path, with_mask: bool = False, with_unfamiliarity: bool = False, name: str = "student"
) -> tuple[Path, Path]:
    """Write the source and the header, and return their paths. Every symbol and macro has `name` as its prefix."""
    architecture, (source_file, header_file) = model.architecture, c_files_of(path)
    if architecture.input_layout.images or architecture.input_layout.is_split:
        raise AdapMenError(
            "Only a student on vectors can be written as C, and this one sees images. Export it as ONNX."
        )
    if not re.fullmatch(r"[\w .+-]+", header_file.name):
        raise AdapMenError(f"C cannot include a file named {header_file.name!r}. Use letters, digits, - and _.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise AdapMenError(f"{name!r} is no name in C. Give --name a letter from A to Z, then letters, digits and _.")
    graph = onnx_model_of(model, with_mask, with_unfamiliarity, with_guard=False)  # C gives a status instead.
    for node in graph.graph.node:
        if node.op_type == "Cast" and node.output[0].startswith(DECODER):
            for option in node.attribute:  # Switches are int8. Being 0 or 1, they are the same in a wider type.
                option.i = onnx.TensorProto.INT32 if option.i == onnx.TensorProto.INT8 else option.i
    functions = [_acting(graph, architecture, with_mask, name)]
    if with_unfamiliarity:
        functions.append(_scoring(graph, architecture, name))
    bodies = [_IS_FINITE.format(name=name), *(each.program.source(each.signature) for each in functions)]
    stamp = f"{zlib.crc32(''.join(bodies).encode()):08x}"
    opening = f'{_OPENING} */\n#include "{header_file.name}"\n\n#include <math.h>\n#include <stdint.h>\n'
    source = "\n".join([opening, *bodies, *(each.plain_form(stamp) for each in functions)])
    write_atomically(header_file, _header(architecture, functions, name, stamp).encode())
    write_atomically(source_file, source.encode())
    return source_file, header_file


def _acting(graph: onnx.ModelProto, architecture: Architecture, with_mask: bool, name: str) -> _Function:
    program = CProgram(f"{name}_act")
    inputs = {OBSERVATION: _read_observation(program, architecture, name, "1")}
    arguments = ["const float *observation", "float *action"]
    meaning = (
        "Compute the action for one raw observation, and return 0. If the observation holds or leads to NaN or "
        "infinity, or has a choice that is not one-hot, return 1 and write nothing."
    )
    if architecture.memory:
        inputs[STATE] = program.read(STATE, (1, StateSizes(architecture).whole))
        arguments.append(f"float *{STATE}")
        meaning += " `state` is the student's memory, and is updated in place. Set it to zeros when an episode starts."
    if with_mask:
        inputs[MASK] = program.read(MASK, (1, architecture.head.size))
        arguments.append(f"const unsigned char *{MASK}")
        meaning += f" `{MASK}` is not zero for each choice that is allowed."
    outputs = [each.name for each in graph.graph.output if each.name != UNFAMILIARITY]
    results = program.run(graph, inputs, [RAW_OUTPUTS, *outputs])
    program.require(f"{name}_is_finite(&{{0}})", results.pop(RAW_OUTPUTS), "1")
    if architecture.memory:
        program.write(STATE, [results.pop(NEXT_STATE)])
    program.write("action", list(results.values()))
    program.give_back(0)
    meaning += f" This takes about {program.stack_bytes:,} bytes of stack."
    return _Function("int", f"{name}_act", arguments, meaning, program)


def _scoring(graph: onnx.ModelProto, architecture: Architecture, name: str) -> _Function:
    program = CProgram(f"{name}_score")
    inputs = {OBSERVATION: _read_observation(program, architecture, name, "INFINITY")}
    program.give_back(program.run(graph, inputs, [UNFAMILIARITY])[UNFAMILIARITY])
    meaning = "Above 1, the observation is unlike those of training. If it is not valid, the result is infinite."
    return _Function("float", f"{name}_{UNFAMILIARITY}", ["const float *observation"], meaning, program)


def _read_observation(program: CProgram, architecture: Architecture, name: str, refusal: str) -> Cells:
    """Read the observation, and let the function return `refusal` unless it is valid."""
    layout = architecture.input_layout
    observation = program.read(OBSERVATION, (1, *layout.columns[OBSERVATION].shape))
    program.require(f"{name}_is_finite(&{{0}})", observation, refusal)
    for path, places in layout.split({OBSERVATION: observation.places}).items():
        space = layout.leaves[path].space
        if is_encoded_as_bits(space):
            program.require("{0} == 0 || {0} == 1", Cells(places), refusal)
        for start, end in pairwise(accumulate(one_hot_widths(space), initial=0)):
            program.require("{0} == 1", program.total(Cells(places[:, start:end])), refusal)
    return observation


def _header(architecture: Architecture, functions: list[_Function], name: str, stamp: str) -> str:
    layout, head, prefix = architecture.input_layout, architecture.head, name.upper()
    sizes = {"OBSERVATION": layout.columns[OBSERVATION].shape[0], "ACTION": math.prod(head.shape)}
    sizes |= {"STATE": StateSizes(architecture).whole} if architecture.memory else {}
    sizes |= {"MASK": head.size} if head.takes_masks else {}
    inputs = ((path, math.prod(leaf.shape), _encoding_of(leaf.space)) for path, leaf in layout.leaves.items())
    actions = ((path, math.prod(leaf.shape or ()), type(leaf).__name__) for path, leaf in leaves_of(head.space))
    lines = [
        f"{_OPENING} Every number is a float, also the number of a choice.",
        *_layout_lines(OBSERVATION, inputs),
        *_layout_lines("action", actions),
        " */",
        f"#ifndef ADAPMEN_{prefix}_{stamp}\n#define ADAPMEN_{prefix}_{stamp}\n",
        f'#ifdef ADAPMEN_{prefix}_H\n#error "Two students are named {name}. Export one with another --name."\n#endif',
        f"#define ADAPMEN_{prefix}_H\n",
        *(f"#define {prefix}_{kind}_SIZE {size}" for kind, size in sizes.items()),
        "\n/* The stamp ties each call to this very student, so that a linker cannot put another in its place. */",
        *(f"#define {each.name} {each.name}_{stamp}" for each in functions),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *(f"{_comment(each.meaning)}\n{each.signature};\n" for each in functions),
        "#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
    ]
    return "\n".join(lines)


def _encoding_of(space: spaces.Space[Any]) -> str:
    if is_text(space):
        return "the code of a Text"
    return type(space).__name__ + ", one-hot" * isinstance(space, spaces.Discrete | spaces.MultiDiscrete)


def _layout_lines(argument: str, parts: Iterable[tuple[KeyPath, int, str]]) -> list[str]:
    lines, start = [], 0
    for path, width, kind in parts:
        name = re.sub(r"[^\w .-]", "_", ".".join(map(str, path)), flags=re.ASCII)  # A key must not end the comment.
        lines.append(f" * {argument}[{start}..{start + width - 1}]: {f'{name} ({kind})' if name else kind}")
        start += width
    return lines


def _comment(text: str) -> str:
    return "/* " + "\n * ".join(textwrap.wrap(text, 100)) + " */"
