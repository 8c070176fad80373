"""Upgrade what earlier releases stored, as it is read. No other module knows of old versions or old defaults.

Each function takes plain data and returns it in today's terms. Files on disk are never rewritten for it.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.spaces.description import describe

if TYPE_CHECKING:
    from adapmen_ray.settings.schema import Settings

Record = dict[str, Any]

# What was stored before one of these settings existed goes on with this value.
_WITHOUT_UNITS: Record = {"student.centre_actions": False, "student.smooth": False}
_FORMER_SETTINGS: Record = _WITHOUT_UNITS | {
    "student.flatten": True,
    "student.centre_images": False,
    "student.whiten_channels": False,
    "student.batch_norm": False,
    "student.scale_actions": False,
    "student.phase_inputs": False,
    "learner.few_labels": False,
    "learner.soft_labels": False,
    "threshold.caution": 0,
}
_FORMER_TEST_EPISODES = 20
# A network flattened every image in a Dict at first, and then still those of integers other than bytes.
_FORMER_NETWORK: Record = {"keys": None, "flatten": True, "integer_images": False}


# Runs.


def run_version(config: bytes) -> int:
    """Return the version of a run that has lost its `format.json`, from the settings as the run wrote them."""
    return 3 if b"\n  centre_actions:" in config else 2 if b"\nterminated_means:" in config else 1


def run_settings(version: int, values: Record) -> Record:
    """Return the values of `config.yaml`. The version is the folder's, since the user may have edited the file."""
    from adapmen_ray.settings.sources import merge  # Loading a student needs no settings.

    if version > 2:
        return values
    values = merge(merge({}, _FORMER_SETTINGS if version == 1 else _WITHOUT_UNITS), values)
    if version == 2:
        return values
    require, test = (each if isinstance(each := values.get(name), Mapping) else {} for name in ("require", "eval"))
    changes = _success_on_any_step(require.get("success")) | {"cut_episodes": bool(values.get("cut_episodes"))}
    if test.get("episodes") == _FORMER_TEST_EPISODES:
        changes["eval.episodes"] = None
    return merge(values, changes)


def _success_on_any_step(share: float | None) -> Record:
    """Return the settings that mean what `require.success` used to."""
    return {} if share is None else {"require.success": None, "require.success_once": share}


def keys_with_new_defaults(stored: "Settings", wanted: "Settings", given: frozenset[str]) -> set[str]:
    """Return the settings in which a stored run may differ from a new one that was started with the same words."""
    keys = {"idle_share", "eval.expert"}
    if wanted.label_budget and not wanted.label_budget_can_bind:  # Such a budget used to change the default.
        keys.add("store")
    return (keys - given) | ({"terminated_means"} if stored.terminated_means is None else set())


def learner_state(state: Record) -> Record:
    """Return a checkpoint's arrays. A student that had no rival gets one that has already lost."""
    if "phases/signs" not in state or "phases/chosen" in state:
        return state
    rivals = {"student": "rival", "trained": "trained_rival"}
    named = (key.partition("/") for key in state)
    copies = {f"{rivals[name]}/{rest}": state[f"{name}/{rest}"] for name, _, rest in named if name in rivals}
    return (
        state | copies | {"phases/is_open": np.array(False), "phases/chosen": np.array(len(state["phases/signs"]) > 0)}
    )


def round_note(version: int, note: Record) -> Record:
    """Return the counts and episodes that a label file notes of its round."""
    if version == 1:
        names = ("slope_loss", "slope_distance")
        sums = dict(zip(names, note["slope_sums"], strict=True)) if any(note["slope_sums"]) else {}
        if note.get("person_seconds"):
            sums["human_minutes"] = note["person_seconds"] / 60
        note = note | {"sums": sums, "episodes": [_listed_episode(*each) for each in note["episodes"]]}
    return {"has_history": False} | note | {"episodes": list(map(episode, note["episodes"]))}


def _listed_episode(reward: float, length: int, success: bool | None, cost: float | None, off_road: Any) -> Record:
    ending = {} if off_road is None else {"failed": bool(off_road), "flags": {"off_road": off_road}}
    return {"total_reward": reward, "length": length, "success": success, "cost": cost, **ending}


def episode(values: Record) -> Record:
    """Return the fields of an `Episode`, without the step at which it had completed its task."""
    return {name: value for name, value in values.items() if name != "completed_at"}


def is_flat_recording(version: int) -> bool:
    """Say whether a file of `adapmen expert record` has one column for an observation, even with images in it."""
    return version == 1


# Students.


def student_header(version: int, header: Record) -> Record:
    header = {"has_module": False} | network_settings(header)
    # A chain used to list ONNX's operations, or to be left out. It follows from the architecture.
    return header | {"graph": None} if version < 5 and not isinstance(header.get("graph"), str) else header


def network_settings(stored: Record) -> Record:
    """Return the `student` settings of a student's file or of an RLModule."""
    return _FORMER_NETWORK | stored


class FirstArchitecture:
    """Pickle fills in these attributes for a student of the first release."""

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    hidden: tuple[int, ...]

    def header(self) -> Record:
        both = {name: describe(getattr(self, name)) for name in ("observation_space", "action_space")}
        return both | {"hidden": self.hidden}


def torch_state(policy: Any, state: Record, prefix: str, *_: Any) -> None:
    """Drop the copies of the action space's bounds from a state dict that a torch module is about to load."""
    for name in ("centre", "half_range", "low", "high"):
        state.pop(prefix + name, None)


def ignores_clip(action_space: spaces.Space[Any] | None) -> bool:
    """Say whether a stored student has unbounded actions, as it got them even from a simulator that clips."""
    return isinstance(action_space, spaces.Box) and bool(np.isinf(action_space.high).all())


# RLlib's checkpoints.


def algorithm_state(state: Record, required_success: float | None) -> Record:
    """Return an algorithm's state. Its `overruled` settings go before those of the config that is stored beside it."""
    absent: Record = {"queries_spent": 0, "run_folder": None, "warnings": (), "worst": {}}
    absent |= {"metrics": state.get("figures"), "arrangement": {"integer_images": False}}
    overruled = _success_on_any_step(required_success) if state["version"] < 3 else {}
    return absent | state | {"settings": _FORMER_SETTINGS | state.get("settings", {}), "overruled": overruled}
