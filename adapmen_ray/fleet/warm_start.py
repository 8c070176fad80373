"""Under a warm start, recorded steps are the labels of a first round that has no steps and no queries."""

import numpy as np

from adapmen_ray.core.messages import SHORTFALLS, SampleBatch
from adapmen_ray.core.step_expert import certain
from adapmen_ray.core.threshold import histogram
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.datasets.sources import Recording
from adapmen_ray.fleet.recording import rows_for
from adapmen_ray.recipe import Recipe
from adapmen_ray.spaces.layout import Inputs

_NO_ACTOR = -1


def batch_of_recording(recording: Recording, recipe: Recipe, has_shortfalls: bool, starts: Inputs) -> SampleBatch:
    """Return the recording as a batch whose labels have the same columns as those of later rounds."""
    architecture, head = recipe.architecture, recipe.architecture.head
    rows = rows_for(recording, recipe.settings, architecture, starts)
    count, actions = len(rows["step"]), rows["action"].astype(head.dtype)
    labels = rows | {
        "episode": rows["episode"].astype(np.int64),
        "step": rows["step"].astype(np.int64),
        "reward": rows["reward"].astype(np.float64),
        "action": actions,
        "student_action": actions,
        "gap": np.zeros(count),
        "takeover": np.ones(count, bool),
        "actor": np.full(count, _NO_ACTOR),
        "version": np.zeros(count, int),
    }
    if recipe.settings.learner.soft_labels and has_shortfalls:
        labels[SHORTFALLS] = certain(head.targets(actions), head.size)
    history = {"actor": labels["actor"]} | steps_of(labels, actions, architecture) if architecture.memory else {}
    every_step = labels | {"failed": np.zeros(count, bool)}
    return SampleBatch(0, 0, 0, 0, histogram(np.zeros(0)), labels, [], {}, every_step=every_step, history=history)
