"""Export a student on vectors as C99 and a header. The code uses no heap, and no library but libm."""

import math
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import onnx
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.c_program import Cells, CProgram
from adapmen_ray.runs.export import MASK, UNFAMILIARITY, onnx_model_of
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.spaces.layout import NEXT_STATE, OBSERVATION, STATE, KeyPath, leaves_of
from adapmen_ray.spaces.text import is_text
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.memory import StateSizes

_SCORE_SIGNATURE = "float student_unfamiliarity(const float *observation)"


def export_c(model: StudentModel, path: Path, with_mask: bool = False, with_unfamiliarity: bool = False) -> list[Path]:
    """Write the source and the header that share this path's stem, and return their paths."""
    architecture, source_file, header_file = model.architecture, path.with_suffix(".c"), path.with_suffix(".h")
    if architecture.input_layout.images or architecture.input_layout.is_split:
        raise AdapMenError(
            "Only a student on vectors can be written as C, and this one sees images. Export it as ONNX."
        )
    if not re.fullmatch(r"[\w .+-]+", header_file.name):
        raise AdapMenError(f"C cannot include a file named {header_file.name!r}. Use letters, digits, - and _.")
    graph = onnx_model_of(model, with_mask, with_unfamiliarity)
    arguments = ["const float *observation", "float *action"]
    arguments += ["float *state"] * bool(architecture.memory) + [f"const unsigned char *{MASK}"] * with_mask
    signature, outputs = f"void student_act({', '.join(arguments)})", [each.name for each in graph.graph.output]
    act = CProgram("act")
    results = _run(act, graph, [name for name in outputs if name != UNFAMILIARITY], (STATE, MASK))
    if architecture.memory:
        act.write(STATE, [results.pop(NEXT_STATE)])
    act.write("action", list(results.values()))
    functions = [act.source(signature)]
    declarations = [_comment(_about_acting(architecture, with_mask, act.stack_bytes)), f"{signature};\n"]
    if with_unfamiliarity:
        score = CProgram("score")
        score.give_back(_run(score, graph, [UNFAMILIARITY], ())[UNFAMILIARITY])
        functions.append(score.source(_SCORE_SIGNATURE))
        meaning = "Above 1, the observation is unlike those of training. With a NaN in it, the result is infinite."
        declarations += [_comment(meaning), f"{_SCORE_SIGNATURE};\n"]
    opening = f'/* Written by adapmen export. */\n#include "{header_file.name}"\n\n#include <math.h>\n'
    write_atomically(header_file, _header(architecture, declarations).encode())
    write_atomically(source_file, "\n".join([opening, *functions]).encode())
    return [source_file, header_file]


def _run(program: CProgram, whole: onnx.ModelProto, outputs: list[str], arguments: tuple[str, ...]) -> dict[str, Any]:
    """Add what these outputs need to the program, which reads the observation and those of the other arguments."""
    (model := onnx.ModelProto()).CopyFrom(whole)
    del model.graph.output[:]
    model.graph.output.extend(each for each in whole.graph.output if each.name in outputs)
    inputs: dict[str, Cells] = {}
    for each in model.graph.input:
        if each.name in (OBSERVATION, *arguments):
            shape = [side.dim_value or 1 for side in each.type.tensor_type.shape.dim]
            inputs[each.name] = program.read(each.name, shape)
    return program.run(model, inputs)


def _about_acting(architecture: Architecture, with_mask: bool, stack_bytes: int) -> str:
    text = f"Compute the action for one raw observation. This takes about {stack_bytes:,} bytes of stack."
    if architecture.memory:
        text += " `state` is the student's memory, and is updated in place. Set it to zeros when an episode starts."
    return text + (f" `{MASK}` is not zero for each choice that is allowed." if with_mask else "")


def _header(architecture: Architecture, declarations: list[str]) -> str:
    layout, head = architecture.input_layout, architecture.head
    sizes = {"OBSERVATION": layout.columns[OBSERVATION].shape[0], "ACTION": math.prod(head.shape)}
    sizes |= {"STATE": StateSizes(architecture).whole} if architecture.memory else {}
    sizes |= {"MASK": head.size} if head.takes_masks else {}
    inputs = ((path, math.prod(leaf.shape), _encoding_of(leaf.space)) for path, leaf in layout.leaves.items())
    actions = ((path, math.prod(leaf.shape or ()), type(leaf).__name__) for path, leaf in leaves_of(head.space))
    lines = [
        "/* Written by adapmen export. Every number is a float, also the number of a choice.",
        *_layout_lines(OBSERVATION, inputs),
        *_layout_lines("action", actions),
        " */",
        "#ifndef ADAPMEN_STUDENT_H\n#define ADAPMEN_STUDENT_H\n",
        *(f"#define STUDENT_{name}_SIZE {size}" for name, size in sizes.items()),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *declarations,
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
