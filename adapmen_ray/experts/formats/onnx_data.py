"""Load an ONNX file together with the weights that it keeps in other files."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePath

import onnx

from adapmen_ray.experts.formats.limits import Refusal, check_size


def load(path: Path) -> onnx.ModelProto:
    """Load the whole model. ONNX's own loader refuses links, of which the Hugging Face cache is made."""
    model = onnx.load(path, format="protobuf", load_external_data=False)
    check_size(4 * sum(math.prod(tensor.dims) for tensor in model.graph.initializer), "unpacked, it")
    total = 0
    for tensor, where in _kept_apart(model.graph):
        file, offset = _file_beside(path, where["location"]), int(where.get("offset", 0))
        length = int(where.get("length", file.stat().st_size - offset))
        if not 0 <= length <= file.stat().st_size - offset:
            raise Refusal(f"its weights in {file.name} are cut short. Copy that file again.")
        check_size(total := total + length, "unpacked, it")
        with file.open("rb") as data:
            data.seek(offset)
            tensor.raw_data = data.read(length)
        tensor.data_location = onnx.TensorProto.DEFAULT
        del tensor.external_data[:]
    return model


def files_of(path: Path) -> set[str]:
    """Return the files in which a model keeps weights, relative to its folder."""
    model = onnx.load(path, format="protobuf", load_external_data=False)
    return {where["location"] for _, where in _kept_apart(model.graph)}


def _kept_apart(graph: onnx.GraphProto) -> Iterator[tuple[onnx.TensorProto, dict[str, str]]]:
    attributes = [each for node in graph.node for each in node.attribute]
    for tensor in (*graph.initializer, *(each.t for each in attributes if each.HasField("t"))):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            yield tensor, {each.key: each.value for each in tensor.external_data}
    for each in attributes:
        if each.HasField("g"):
            yield from _kept_apart(each.g)


def _file_beside(model: Path, location: str) -> Path:
    file = model.parent / location
    # In a cache the model is itself a link, and so are its weights.
    is_inside = model.is_symlink() or file.resolve().is_relative_to(model.parent.resolve())
    if PurePath(location).is_absolute() or ".." in PurePath(location).parts or not is_inside:
        raise Refusal(f"it keeps weights in {location}, which is outside its folder. Export it again as one file.")
    if not file.is_file():
        raise Refusal(f"it keeps weights in {location}, which is missing. Copy that file into {model.parent}.")
    return file
