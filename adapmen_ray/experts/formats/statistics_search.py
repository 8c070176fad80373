"""Find a model's VecNormalize file. A wrong one, or none, makes a good model act badly with no other sign."""

import base64
import contextlib
import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray import findings
from adapmen_ray.experts.formats import pickles, vecnormalize
from adapmen_ray.experts.formats.vecnormalize import Shapes, Statistics
from adapmen_ray.students.layers import run

logger = logging.getLogger(__name__)

_MARK = re.compile(r"vec[-_]?(env[-_]?)?norm(ali[sz](e|er|ation))?([-_]?stats)?", re.IGNORECASE)
_SAME_RUN = re.compile(r"best_model|final_model|.*_\d+_steps")
_SETTLE = "Name its own with expert_vecnormalize=FILE, or say expert_vecnormalize=none."


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _marked_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.pkl") if _MARK.search(path.stem))


def files_beside(model: Path) -> tuple[list[Path], list[Path]]:
    """Return two lists of statistics files: those named after the model, and those that could be any model's.

    RL Zoo and CheckpointCallback name theirs after the model.
    """
    rests = {path: _words(_MARK.sub("", path.stem)) for path in _marked_files(model.parent)}
    own = _marked_files(model.with_suffix("")) + [path for path, rest in rests.items() if rest == _words(model.stem)]
    anyones = [path for path, rest in rests.items() if not rest]
    if not anyones and _SAME_RUN.fullmatch(model.stem):
        anyones = sorted(model.parent.glob("*/vecnormalize.pkl"))
    return own, anyones or [path for path in rests if path not in own]


def find(model: Path, shapes: Shapes, data: dict[str, Any], is_on_policy: bool) -> Statistics:
    """Choose the model's statistics among the files beside it, and warn if the choice is in doubt.

    The evidence is the last observation in the zip's `data`, which is kept both before and after normalising.
    """
    # Off-policy algorithms keep both even with no VecNormalize.
    has_evidence = is_on_policy and data.get("_last_obs") is not None
    had_a_wrapper = has_evidence and data.get("_last_original_obs") is not None
    own, others = files_beside(model)
    if own:
        return _announced(own[0], vecnormalize.read_for(own[0], shapes))
    fitting = {path: each for path in others if vecnormalize.fit(each := vecnormalize.read(path), shapes)}
    misses = {} if is_on_policy else _misses(data, dict([(None, {}), *fitting.items()]))
    if misses and (best := min(misses, key=misses.__getitem__)):
        return _announced(best, fitting[best])
    if not fitting or misses or (has_evidence and not had_a_wrapper):
        if had_a_wrapper:
            _warn(f"{model} was trained behind VecNormalize, and no statistics beside it fit.")
        elif others:
            _warn(f"{others[0]} seems to be another model's, so {model} does without it.")
        return {}
    chosen = next(iter(fitting))
    rivals = [path for path in model.parent.glob("*.zip") if path != model and not _SAME_RUN.fullmatch(path.stem)]
    is_unnamed = not _words(_MARK.sub("", chosen.stem))
    if len(fitting) > 1 or not is_unnamed or (rivals and chosen.parent == model.parent):
        if not (is_unnamed or had_a_wrapper):
            _warn(f"It is unclear whether {chosen} belongs to {model}, which does without it.")
            return {}
        _warn(f"It is unclear whether {chosen} belongs to {model}, which takes it.")
    return _announced(chosen, fitting[chosen])


def _warn(cause: str) -> None:
    findings.warn("model-statistics", f"{cause} {_SETTLE}")


def _misses(data: dict[str, Any], candidates: dict[Path | None, Statistics]) -> dict[Path | None, float]:
    """Return how far each candidate is from explaining the model's last observation, or {} if the zip lacks it."""
    with contextlib.suppress(Exception):  # The fields may be absent, or hold anything.
        raw, seen = (
            pickles.array_in(vecnormalize.parse(base64.b64decode(data[name][":serialized:"])))
            for name in ("_last_original_obs", "_last_obs")
        )
        return {path: float(np.abs(run(each.get(None, ()), raw) - seen).mean()) for path, each in candidates.items()}
    return {}


def _announced(path: Path, statistics: Statistics) -> Statistics:
    if statistics:
        logger.info("The expert normalises its observations with %s.", path)
    return statistics
