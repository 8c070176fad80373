"""Our codec agrees with openpi's own, and builds nothing but plain arrays."""

import contextlib
import pickle

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from openpi_client import msgpack_numpy

from adapmen_ray.spaces import wire

DTYPES = arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes()
ARRAYS = arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
PLAIN = (
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.binary(max_size=8) | st.just("héllo")
)
LEAVES = PLAIN | ARRAYS | ARRAYS.map(np.transpose) | DTYPES.flatmap(arrays.from_dtype)
KEYS = st.sampled_from(["state", "observation/image", "data", "__ndarray__"])
VALUES = st.recursive(LEAVES, lambda each: st.lists(each, max_size=3) | st.dictionaries(KEYS, each), max_leaves=5)


def array_of(**fields):
    good = {"__ndarray__": True, "data": bytes(8), "dtype": "<f4", "shape": [2]}
    return msgpack.packb({"actions": {key.encode(): value for key, value in (good | fields).items()}})


@given(st.dictionaries(KEYS, VALUES))
def test_both_codecs_write_the_same_bytes_and_read_the_same_values(message):
    frame = wire.encode(message)
    assert frame == msgpack_numpy.packb(message)
    np.testing.assert_equal(wire.decode(frame), message)
    assert wire.encode(wire.decode(frame)) == msgpack_numpy.packb(msgpack_numpy.unpackb(frame))


@given(st.dictionaries(KEYS, ARRAYS, min_size=1), st.data())
def test_a_damaged_frame_is_read_or_refused_and_never_anything_else(message, data):
    frame = bytearray(wire.encode(message))
    with pytest.raises(wire.WireError):
        wire.decode(bytes(frame[: data.draw(st.integers(0, len(frame) - 1))]))
    for place in range(len(frame)):
        changed = frame[:place] + bytes([frame[place] ^ (1 << place % 8)]) + frame[place + 1 :]
        with contextlib.suppress(wire.WireError):
            wire.decode(bytes(changed))


@pytest.mark.parametrize(
    ("frame", "problem"),
    [
        (array_of(dtype="|O", shape=[1]), "dtype '|O'"),
        (array_of(dtype="f4,O"), "dtype"),
        (array_of(dtype="|V4"), "dtype"),
        (array_of(dtype=[["a", "O"]]), "dtype is a list"),
        (array_of(dtype="<f3"), "not valid"),
        (array_of(shape=[3]), "comes with 8 bytes"),
        (array_of(shape=[1]), "comes with 8 bytes"),
        (array_of(shape=[2**40, 2**40]), "comes with 8 bytes"),
        (array_of(shape=[-1]), "valid shape"),
        (array_of(shape=2), "valid shape"),
        (array_of(data=None), "lacks its bytes"),
        (msgpack.packb({"a": {b"__npgeneric__": True, b"dtype": "|S1", b"data": 2**40}}), "holds a int"),
        (msgpack.packb([1]), "not a map"),
        (msgpack.packb({"a": [{"b": [0] * 1000}] * 250}), "more than 250,000 values"),
        (b"\xdc\xff\xff" * 1000 + bytes(2**16), "more than 250,000 values"),
        (b"", "not valid"),
        (b"\x91" * 5000, "not valid"),
        (pickle.dumps({"actions": np.zeros(2)}), "not valid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_but_plain_arrays_is_refused(frame, problem):
    with pytest.raises(wire.WireError) as caught:
        wire.decode(frame)
    assert problem in str(caught.value)


def test_a_message_at_the_limit_of_values_is_read():
    message = {"a": [0] * (wire.MOST_VALUES - 3)}
    assert wire.decode(wire.encode(message)) == message


def test_lists_of_numbers_and_arrays_are_joined_up_to_a_limit():
    rows = [[1, 2.5], np.uint8([3, 4]), [True, np.float32(6)]]
    assert wire.as_numbers(rows, 6).tolist() == [[1, 2.5], [3, 4], [1, 6]]
    with pytest.raises(wire.WireError, match="more than 5 numbers"):
        wire.as_numbers(rows, 5)


def test_objects_are_not_sent():
    with pytest.raises(wire.WireError):
        wire.encode({"observation": np.array([object()])})
