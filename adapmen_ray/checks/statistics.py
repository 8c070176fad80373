"""Find running statistics, which make the same state look different as time goes on."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from adapmen_ray import findings

_MOST_LAYERS, _LARGEST_STATISTIC = 50, 1_000_000
_MEAN, _SPREAD = re.compile("mean|avg|average|sum|^_?mu$", re.I), re.compile("var|std|m2|sq|sigma", re.I)

Statistics = dict[tuple[str, str], bytes]  # By the names of the class and the attribute.


def _layers_of(env: Any) -> Iterator[Any]:
    """Yield the environment's wrappers from the outside in, and then the environment."""
    for _ in range(_MOST_LAYERS):
        yield env
        own = getattr(env, "__dict__", {})
        env = next((own[name] for name in ("env", "venv", "source", "_env") if name in own), None)
        if env is None and isinstance(own.get("envs"), list) and own["envs"]:
            env = own["envs"][0]
        if env is None:
            return


def check_wrappers(env: Any) -> bool:
    """Report the normalising wrappers that are not frozen. Say whether one of them changes the observations."""
    changes_observations = False
    for layer in _layers_of(env):
        own, name = getattr(layer, "__dict__", {}), type(layer).__name__
        switch = next((each for each in ("update_running_mean", "training") if _is_on(layer, each)), None)
        if switch and own.get("obs_rms") is not None:
            _report(name, f"load the statistics that the expert was trained with, and set {switch} = False")
            changes_observations = True
        elif switch and own.get("return_rms") is not None:
            findings.warn(
                "running-statistics",
                f"The environment's {name} keeps updating its statistics, so the student's and the expert's returns "
                f"are in different units. Remove it, since imitation does not need it, or freeze it with {switch} = "
                "False.",
            )
    return changes_observations


def _is_on(layer: Any, name: str) -> bool:
    # Only its own attribute counts, since some wrappers pass on those of the environment inside.
    return (name in getattr(layer, "__dict__", {}) or hasattr(type(layer), name)) and getattr(layer, name) is True


def statistics_of(env: Any) -> Statistics:
    """Return the numbers that the environment, its wrappers and their members keep under the names of statistics."""
    found: Statistics = {}
    for layer in _layers_of(env):
        own = getattr(layer, "__dict__", {})
        for holder in (
            own,
            *(getattr(each, "__dict__", {}) for each in own.values() if not hasattr(type(each), "step")),
        ):
            for name, value in holder.items():
                is_numeric = isinstance(value, float | np.number | np.ndarray) and np.size(value) <= _LARGEST_STATISTIC
                if is_numeric and isinstance(name, str) and (_MEAN.search(name) or _SPREAD.search(name)):
                    key = type(layer).__name__, name
                    found[key] = found.get(key, b"") + np.asarray(value).tobytes()
    return found


def check_changes(before: Statistics, after: Statistics) -> bool:
    """Report a class whose mean and spread have both moved, as the cause of observations that do not repeat."""
    moved = [key for key, value in after.items() if before.get(key) != value]
    means, spreads = ({owner for owner, name in moved if pattern.search(name)} for pattern in (_MEAN, _SPREAD))
    for owner in sorted(means & spreads):
        _report(owner, "load the statistics that the expert was trained with, and stop updating them")
    return bool(means & spreads)


def _report(owner: str, how: str) -> None:
    findings.warn(
        "running-statistics",
        f"The environment's {owner} keeps updating its statistics, and they start anew in each copy. So the expert "
        f"gets other inputs than it knows, and the student's inputs cannot be made again when it is deployed. "
        f"Freeze it: {how}.",
    )
