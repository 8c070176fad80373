"""Sort an expert's reply into the rows that it answered and those on which it failed."""

from typing import Any

import numpy as np
import tree

from adapmen_ray.errors import AdapMenError


class FailedCallError(AdapMenError):
    """The expert's own code raised an exception."""


class ExplainedFailure(Exception):
    """One of our own experts has failed on a query, and its message says all there is to say."""


def is_failure(reply: Any) -> bool:
    """Say whether the reply about one state is an error, None, or holds NaN or infinity."""
    for part in tree.flatten(reply):
        if part is None or isinstance(part, FailedCallError):
            return True
        try:
            if not np.isfinite(np.asarray(part, float)).all():
                return True
        except (TypeError, ValueError, RuntimeError):  # Anything else is a mistake, and is refused as one.
            pass
    return False


def rows_of_reply(reply: Any, count: int, is_nested: bool) -> list[Any]:
    """Split the reply about a batch into one for each row, or into none if it has another length."""
    if reply is None:
        return [None] * count
    try:
        if is_nested and not isinstance(reply, list):
            return [_row_of(reply, row) for row in range(count)]
        if hasattr(reply, "__len__") and np.shape(reply[:0]) and len(reply) == count:
            return list(reply)
    except (TypeError, IndexError, KeyError):
        pass
    return [reply] if count == 1 else []


def _row_of(reply: Any, row: int) -> Any:
    if isinstance(reply, dict):
        return {key: _row_of(part, row) for key, part in reply.items()}
    return tuple(_row_of(part, row) for part in reply) if isinstance(reply, tuple) else reply[row]
