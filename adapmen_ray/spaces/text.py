"""Treat the values of a Text observation as categories.

Each text has a code of a few numbers that depends on nothing else. So all actors, files and deployed students agree
without a vocabulary, and a text may first appear at any time.
"""

import hashlib
import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.spaces.nesting import leaves_of, with_leaves

CODE_WIDTH = 16


def is_text(space: spaces.Space[Any]) -> bool:
    """Say whether the space holds strings, as Gymnasium's Text and MiniGrid's MissionSpace do."""
    return space.dtype is not None and np.dtype(space.dtype).kind == "U"


def has_text(space: spaces.Space[Any]) -> bool:
    return any(is_text(leaf) for _, leaf in leaves_of(space))


def as_numbers(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """Return the space with the Box of its codes in place of each text."""
    if not has_text(space):
        return space
    return with_leaves(space, lambda _, leaf: spaces.Box(0, 1, (CODE_WIDTH,)) if is_text(leaf) else leaf)


def codes_of(texts: Any) -> np.ndarray:
    """Return a row of numbers from 0 to 1 for each text."""
    digests = b"".join(map(_digest, np.asarray(texts, object).ravel().tolist()))
    return np.frombuffer(digests, np.uint8).reshape(-1, CODE_WIDTH) / np.float32(255)


@lru_cache(4096)
def _digest(text: str | bytes) -> bytes:
    if not isinstance(text, str | bytes):
        raise ValueError(f"A Text observation must be a string, and this one is {text!r:.60}.")
    # Editors and spreadsheets change spaces and the form of accents, and nobody sees that.
    words = unicodedata.normalize("NFKC", text if isinstance(text, str) else text.decode(errors="replace")).split()
    return hashlib.sha256(" ".join(words).encode()).digest()[:CODE_WIDTH]
