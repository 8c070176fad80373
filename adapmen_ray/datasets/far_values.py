"""Find a recording whose observations lie far from the environment's, as after a change of unit, origin or order.

The environment is only reset, and never stepped. So each test compares the recording with the starts of episodes, and
with the declared bounds, and leaves a wide margin for the places that an expert reaches later.
"""

from collections.abc import Collection

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.datasets.transitions import Transitions, key_name
from adapmen_ray.spaces.layout import Inputs, Layout
from adapmen_ray.spaces.nesting import KeyPath
from adapmen_ray.spaces.observations import ANY_NUMBERS, Observations
from adapmen_ray.spaces.text import is_text

WANTED_STARTS = 12
_FEWEST_STARTS = 8
_GAP, _FACTOR = 2, 5  # A gap in units of the wider range, and a ratio of sizes.
_ROUNDING, _FRAME_ROUNDING = 1e-3, 0.05
_MOST_FRAMES = 500


def compare(recording: Transitions, starts: Inputs, layout: Layout, seen: Collection[KeyPath]) -> None:
    """Report the first of the `seen` leaves that differs. `starts` are the environment's, in that layout."""
    recorded, shown = recording.layout.split(recording.rows), layout.split(starts)
    is_start = (recording.rows["step"] == 0) & recording.has_episode_ends
    for path in seen:
        space = layout.leaves[path].space
        where = key_name(path)
        if is_text(space) and _has_other_texts(recorded[path], shown[path]):
            findings.warn(
                "data-far-values",
                f"The texts of {where} in {recording.name} are not among those with which the environment's episodes "
                "start. A student tells texts apart by their spelling and case, so write them as the environment does.",
            )
        if not isinstance(space, spaces.Box):
            continue
        leaf = Observations(space, ANY_NUMBERS)
        every = slice(None, None, len(is_start) // _MOST_FRAMES + 1 if leaf.is_image else 1)
        theirs, first, ours = (
            _numbers_of(each, leaf) for each in (recorded[path][every], recorded[path][is_start], shown[path])
        )
        low, high = (_numbers_of(bound[None], leaf)[0] for bound in (space.low, space.high))
        is_far = _beyond_bounds(theirs, ours, low, high)
        if len(ours) >= _FEWEST_STARTS:
            is_far |= _apart(theirs, first, ours, _FRAME_ROUNDING if leaf.is_image else _ROUNDING)
            is_far |= _in_another_unit(theirs, first, ours)
        if is_far.any():
            index = int(is_far.argmax())
            what = f"the mean of channel {index}" if leaf.is_image else f"number {index}"
            findings.warn(
                "data-far-values",
                f"The values in {recording.name} lie far from the environment's. There, {what} of {where} runs "
                f"{_span(theirs[:, index])}, and the environment's episodes start {_span(ours[:, index])}. Check that "
                "both have the same units, origin, normalisation and order of columns.",
            )
            return


def _has_other_texts(theirs: np.ndarray, ours: np.ndarray) -> bool:
    known, shown = ({code.tobytes() for code in codes} for codes in (theirs, ours))
    return len(ours) >= _FEWEST_STARTS and not known & shown


def _numbers_of(values: np.ndarray, leaf: Observations) -> np.ndarray:
    """Return each row's numbers. A frame has the mean of each channel."""
    values = values.reshape(len(values), *leaf.shape)
    return values.mean((1, 2) if leaf.channels_last else (2, 3), np.float64) if leaf.is_image else values.astype(float)


def _beyond_bounds(theirs: np.ndarray, ours: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    margin = 2 * _FACTOR * (high - low)  # Many environments run well past the bounds that they declare.
    are_kept = ((ours >= low) & (ours <= high)).all(0) & (margin > 0)
    return are_kept & (((theirs < low - margin) | (theirs > high + margin)).mean(0) > 0.5)


def _apart(theirs: np.ndarray, first: np.ndarray, ours: np.ndarray, rounding: float) -> np.ndarray:
    gap = np.maximum(theirs.min(0) - ours.max(0), ours.min(0) - theirs.max(0))
    # What stays the same within an episode, such as a goal, says little in a log of few episodes.
    is_telling = (np.ptp(theirs, axis=0) > 0) | (len(first) >= _FEWEST_STARTS)
    widest = np.maximum(np.ptp(theirs, axis=0), np.ptp(ours, axis=0))
    return is_telling & (gap > _GAP * widest) & (gap > rounding * np.abs(ours).max(0) + 1e-6)


def _in_another_unit(theirs: np.ndarray, first: np.ndarray, ours: np.ndarray) -> np.ndarray:
    def dwarfs(large: np.ndarray, small: np.ndarray) -> np.ndarray:
        varies = (small != 0).mean(0) > 0.75
        return varies & (np.quantile(np.abs(large), 0.25, 0) > _FACTOR * np.abs(small).max(0)) & (np.ptp(small, 0) > 0)

    if len(first) >= _FEWEST_STARTS:
        is_smaller = dwarfs(ours, first)
    else:  # An object that lies still may be near zero by chance.
        is_smaller = dwarfs(ours, theirs) & (np.ptp(theirs, axis=0) > np.abs(theirs).max(0) / 2)
    return is_smaller | dwarfs(first, ours) if len(first) else is_smaller


def _span(values: np.ndarray) -> str:
    return f"from {values.min():.4g} to {values.max():.4g}"
