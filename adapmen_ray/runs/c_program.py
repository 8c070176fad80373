"""Turn an ONNX graph, for a batch of one row, into the body of a C99 function.

Every number that the function computes is a float in one array on its stack. A tensor is held here as the places of
its numbers in that array. So an operation that only moves numbers is applied to those places, and gives no code.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from adapmen_ray.errors import AdapMenError

_MOVING = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice", "Split", "Gather", "Transpose", "Expand")
# Comparisons are written so that a NaN passes through, as it does in NumPy. fmaxf would hide it.
_ELEMENTWISE = {
    "Add": "{0} + {1}",
    "Sub": "{0} - {1}",
    "Mul": "{0} * {1}",
    "Div": "{0} / {1}",
    "Pow": "powf({0}, {1})",
    "Max": "{0} < {1} ? {1} : {0}",
    "Min": "{0} > {1} ? {1} : {0}",
    "Less": "{0} < {1}",
    "Greater": "{0} > {1}",
    "Equal": "{0} == {1}",
    "Where": "{0} != 0 ? {1} : {2}",
    "Neg": "-{0}",
    "Abs": "fabsf({0})",
    "Sqrt": "sqrtf({0})",
    "Exp": "expf({0})",
    "Log": "logf({0})",
    "Sin": "sinf({0})",
    "Cos": "cosf({0})",
    "Erf": "erff({0})",
    "Round": "rintf({0})",
    "Tanh": "tanhf({0})",
    "Atanh": "atanhf({0})",
    "Sigmoid": "1 / (1 + expf(-{0}))",
    "Relu": "{0} < 0 ? 0 : {0}",
    "LeakyRelu": "{0} < 0 ? {1} * {0} : {0}",
    "Elu": "{0} < 0 ? {1} * expm1f({0}) : {0}",
}
_DEFAULT_ALPHAS = {"LeakyRelu": 0.01, "Elu": 1.0}
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
_INTEGERS = (onnx.TensorProto.INT32, onnx.TensorProto.INT64)
# Narrower types round or wrap around in every later operation, which floats would not do.
_CASTS = {onnx.TensorProto.BOOL: "{0} != 0"} | dict.fromkeys(_INTEGERS, "truncf({0})")


@dataclass(frozen=True)
class Cells:
    """Cells are a tensor that is computed, as opposed to a constant."""

    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


Tensor = Cells | np.ndarray


class UnsupportedError(AdapMenError):
    """The graph has an operation for which no C is written."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"The student's network uses {what}, which the C export does not support. Export it as ONNX, or change "
            "student.module."
        )


class CProgram:
    """A CProgram collects the constants and the statements of one function."""

    def __init__(self, name: str) -> None:
        self._name, self._size = name, 0
        self._constants, self._statements = list[str](), list[str]()

    def source(self, signature: str) -> str:
        body = textwrap.indent("\n".join([f"float v[{self._size}];", *self._statements]), "    ")
        return "\n".join([*self._constants, f"{signature}\n{{\n{body}\n}}\n"])

    @property
    def stack_bytes(self) -> int:
        return 4 * self._size

    def read(self, argument: str, shape: Sequence[int]) -> Cells:
        return self._fill(shape, f"{argument}[i]")

    def write(self, argument: str, tensors: Sequence[Tensor]) -> None:
        """Write the tensors to an argument, one after the other."""
        start = 0
        for tensor in tensors:
            count = math.prod(tensor.shape)
            self._loop(count, f"{argument}[{start} + i] = {self._element(tensor, tensor.shape)};")
            start += count

    def give_back(self, tensor: Tensor | int) -> None:
        self._statements.append(f"return {tensor if isinstance(tensor, int) else self._element(tensor, tensor.shape)};")

    def require(self, condition: str, cells: Cells, otherwise: str) -> None:
        """Return `otherwise` from the function unless each of these numbers meets the condition."""
        test = condition.format(self._element(cells, cells.shape))
        self._loop(cells.places.size, f"if (!({test})) return {otherwise};")

    def total(self, cells: Cells) -> Cells:
        return self._reduce("ReduceSum", cells)

    def run(self, model: onnx.ModelProto, inputs: dict[str, Cells], outputs: list[str]) -> dict[str, Any]:
        """Add the operations that these values of the graph need, and return the values by name."""
        tensors: dict[str, Any] = {each.name: numpy_helper.to_array(each) for each in model.graph.initializer}
        tensors |= inputs | {"": None}
        self._opsets = {each.domain: each.version for each in model.opset_import}
        types = onnx.shape_inference.infer_shapes(model).graph.value_info
        self._integers = {each.name for each in types if each.type.tensor_type.elem_type in _INTEGERS}
        for node in _needed_nodes(model.graph, outputs):
            tensors |= zip(node.output, self._apply(node, [tensors[name] for name in node.input]), strict=False)
        return {name: tensors[name] for name in outputs}

    def _apply(self, node: onnx.NodeProto, operands: list[Any]) -> Sequence[Tensor]:
        kind, options = node.op_type, {each.name: helper.get_attribute_value(each) for each in node.attribute}
        if kind == "Shape" or not any(isinstance(each, Cells) for each in operands):
            return self._evaluate(node, operands)
        if kind == "Concat":
            operands = [each if isinstance(each, Cells) else self._map("{0}", each) for each in operands]
        if kind == "Concat" or (kind in _MOVING and not any(isinstance(each, Cells) for each in operands[1:])):
            return [Cells(places) for places in self._evaluate(node, operands)]
        if kind in _DEFAULT_ALPHAS:
            operands.append(np.array(options.get("alpha", _DEFAULT_ALPHAS[kind])))
        if kind == "Div" and node.output[0] in self._integers:
            return [self._map("truncf({0} / {1})", *operands)]
        if kind in _ELEMENTWISE:
            return [self._map(_ELEMENTWISE[kind], *operands)]
        if kind == "GRU":
            return self._gru(*operands)
        return [self._compute(kind, options, operands[0], operands[1:])]

    def _evaluate(self, node: onnx.NodeProto, operands: list[Any]) -> list[np.ndarray]:
        given = zip(node.input, operands, strict=True)
        arrays = {name: each.places if isinstance(each, Cells) else each for name, each in given if name}
        return [np.asarray(each) for each in ReferenceEvaluator(node, opsets=self._opsets).run(None, arrays)]

    def _compute(self, kind: str, options: dict[str, Any], first: Any, others: list[Any]) -> Tensor:
        is_on_last_axis = _axes_of(kind, options, others) in ([-1], [len(first.shape) - 1])
        match kind, others:
            case "Cast", _:
                if options["to"] not in (*_FLOATS, *_CASTS):
                    raise UnsupportedError(f"a cast to {onnx.TensorProto.DataType.Name(options['to']).lower()}")
                return first if options["to"] in _FLOATS else self._map(_CASTS[options["to"]], first)
            case "Clip", _:
                for bound, limit in zip(("Max", "Min"), others, strict=False):
                    first = first if limit is None else self._map(_ELEMENTWISE[bound], first, limit)
                return first
            case "Gemm" | "MatMul", [np.ndarray(ndim=2) as weights, *bias] if _is_plain_product(options):
                return self._dense(first, weights.T if options.get("transB") else weights, *bias)
            case "OneHot", [np.ndarray() as depth, np.ndarray() as values] if is_on_last_axis:
                choices = np.arange(int(depth.item()))
                return self._map("{0} == {1} ? {3} : {2}", Cells(first.places[..., None]), choices, *values)
            case "ArgMax" | "ReduceMax" | "ReduceSum" | "ReduceMean", _ if is_on_last_axis:
                reduced = self._reduce(kind, first)
                return reduced if options.get("keepdims", 1) else Cells(reduced.places[..., 0])
            case "LayerNormalization", [gain, *bias] if is_on_last_axis:
                centred = self._map("{0} - {1}", first, self._reduce("ReduceMean", first))
                variance = self._reduce("ReduceMean", self._map("{0} * {0}", centred))
                return self._standardise(centred, variance, options, gain, *bias)
            case "BatchNormalization", [gain, bias, mean, variance] if len(first.shape) == 2:
                return self._standardise(self._map("{0} - {1}", first, mean), variance, options, gain, bias)
        raise UnsupportedError(f"the operation {kind}")

    def _standardise(
        self, centred: Cells, variance: Any, options: dict[str, Any], gain: Any, bias: Any = None
    ) -> Cells:
        epsilon, bias = np.array(options.get("epsilon", 1e-5)), np.zeros(()) if bias is None else bias
        return self._map("{0} / sqrtf({1} + {2}) * {3} + {4}", centred, variance, epsilon, gain, bias)

    def _gru(self, *operands: Any) -> list[Tensor]:
        """Take one step of torch's GRU. ONNX orders its gates as update, reset and candidate."""
        if len(operands) != 6 or operands[0].shape[:2] != (1, 1) or len(operands[1]) != 1 or operands[3] is None:
            raise UnsupportedError("a GRU of more than one step or direction")
        inputs, input_weights, state_weights, biases, _, state = operands
        fresh, recalled = (
            [Cells(part) for part in np.split(self._dense(values, weights[0].T, bias).places, 3, -1)]
            for values, weights, bias in zip(
                (inputs, state), (input_weights, state_weights), np.split(biases[0], 2), strict=True
            )
        )
        update, reset = (self._map("1 / (1 + expf(-{0} - {1}))", fresh[gate], recalled[gate]) for gate in (0, 1))
        candidate = self._map("tanhf({0} + {1} * {2})", fresh[2], reset, recalled[2])
        after = self._map("(1 - {0}) * {1} + {0} * {2}", update, candidate, state)
        return [Cells(after.places[None]), after]

    def _dense(self, inputs: Tensor, weights: np.ndarray, bias: Tensor | None = None) -> Cells:
        """Multiply one row by a matrix. The inner loop runs over the outputs, so that a compiler can vectorise it."""
        count, width = weights.shape
        if math.prod(inputs.shape) != count:
            raise UnsupportedError("a product of two matrices")
        shape = (*inputs.shape[:-1], width)
        outputs = self._fill(shape, "0" if bias is None else self._element(bias, shape))
        product = f"x * {self._constant(weights)}[i * {width} + j]"
        self._loop(
            count,
            f"const float x = {self._element(inputs, inputs.shape)};",
            f"for (long j = 0; j < {width}; j++) v[{outputs.places.flat[0]} + j] += {product};",
        )
        return outputs

    def _reduce(self, kind: str, values: Cells) -> Cells:
        count = values.shape[-1]
        if values.places.size != count:
            raise UnsupportedError(f"{kind} over several rows")
        element, result = self._element(values, values.shape), self._fill((1,) * len(values.shape), "0")
        total = f"v[{result.places.flat[0]}]"
        if kind in ("ReduceSum", "ReduceMean"):
            self._loop(count, f"{total} += {element}{f' / {count}' if kind == 'ReduceMean' else ''};")
            return result
        largest = self._fill(result.shape, "-INFINITY")
        best = f"v[{largest.places.flat[0]}]"
        self._loop(count, f"if ({element} > {best}) {{ {best} = {element}; {total} = (float)i; }}")
        return result if kind == "ArgMax" else largest

    def _map(self, formula: str, *operands: Any) -> Cells:
        shape = np.broadcast_shapes(*(each.shape for each in operands))
        return self._fill(shape, formula.format(*(self._element(each, shape) for each in operands)))

    def _fill(self, shape: Sequence[int], expression: str) -> Cells:
        start, self._size = self._size, self._size + math.prod(shape)
        self._loop(self._size - start, f"v[{start} + i] = {expression};")
        return Cells(np.arange(start, self._size).reshape(shape))

    def _loop(self, count: int, *lines: str) -> None:
        if count:
            body = f" {lines[0]}" if len(lines) == 1 else "".join([" {\n", *(f"    {each}\n" for each in lines), "}"])
            self._statements.append(f"for (long i = 0; i < {count}; i++){body}")

    def _element(self, tensor: Tensor, shape: Sequence[int]) -> str:
        """Return the C expression for number `i` of the tensor, once it is broadcast to that shape."""
        values = np.broadcast_to(tensor.places if isinstance(tensor, Cells) else tensor, shape).ravel()
        if not len(values):
            return "0"
        is_uniform = (values == values[0]).all()
        if not isinstance(tensor, Cells):
            return f"({_literal(values[0])})" if is_uniform else f"{self._constant(values)}[i]"
        if is_uniform:
            return f"v[{values[0]}]"
        return f"v[{values[0]} + i]" if (np.diff(values) == 1).all() else f"v[{self._constant(values, 'long')}[i]]"

    def _constant(self, values: np.ndarray, kind: str = "float") -> str:
        name, texts = (
            f"{self._name}_{len(self._constants)}",
            list(map(_literal if kind == "float" else str, values.flat)),
        )
        lines = "".join(f"    {', '.join(texts[start : start + 8])},\n" for start in range(0, len(texts), 8))
        self._constants.append(f"static const {kind} {name}[{len(texts)}] = {{\n{lines}}};\n")
        return name


def _literal(value: Any) -> str:
    number = np.float32(value)
    if np.isfinite(number):
        return f"{np.format_float_scientific(number, trim='0')}f"
    return "NAN" if np.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"


def _axes_of(kind: str, options: dict[str, Any], others: list[Any]) -> list[int] | None:
    if kind.startswith("Reduce"):
        return others[0].tolist() if others else options.get("axes")
    return [options.get("axis", 0 if kind == "ArgMax" else -1)]


def _is_plain_product(options: dict[str, Any]) -> bool:
    return options.get("alpha", 1) == options.get("beta", 1) == 1 and not options.get("transA")


def _needed_nodes(graph: onnx.GraphProto, outputs: list[str]) -> list[onnx.NodeProto]:
    needed, nodes = set(outputs), []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            nodes.append(node)
    return nodes[::-1]
