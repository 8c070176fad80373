"""Map an environment's actions to the keys and sticks that make them."""

import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from adapmen_ray.envs.tasks import Env
from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.human.protocol import BadMessageError
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead

_DIRECTIONS = ("up", "down", "left", "right")
_AXIS_BUTTONS = (("left", "right"), ("down", "up"), ("j", "l"), ("k", "i"))
_MOST_CHOICES = 10
_MOST_FRAMES_PER_SECOND = 30
_LONGEST_TASK = 600


@dataclass(frozen=True)
class Controls:
    """Controls tells the page what the task is, and how to turn keys and sticks into an action.

    Either `axes` or `choices` is empty. Of the choices whose buttons are all held, the page takes the newest.
    """

    task: str
    frames_per_second: float
    axes: list[dict[str, Any]]
    choices: list[dict[str, Any]]

    def check(self, action: int | list[float]) -> None:
        if self.choices:
            if action not in [choice["action"] for choice in self.choices]:
                raise BadMessageError("The action is not one of the choices.")
        elif not isinstance(action, list) or len(action) != len(self.axes):
            raise BadMessageError(f"The action must be a list of {len(self.axes)} numbers.")
        elif not all(axis["low"] <= value <= axis["high"] for value, axis in zip(action, self.axes, strict=True)):
            raise BadMessageError("The action is out of its range.")


def controls_of(env: Env) -> Controls:
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        raise AdapMenError("A person must see the environment, and it has no render mode 'rgb_array'. Give it one.")
    actions, rate = head_for(env.action_space), min(env.metadata.get("render_fps") or 10, _MOST_FRAMES_PER_SECOND)
    if isinstance(actions, BoxHead):
        return Controls(_task_of(env), rate, _axes(actions, getattr(env.unwrapped, "console_axes", ())), [])
    if not isinstance(actions, DiscreteHead):
        raise AdapMenError(
            f"A person can give a Box or a Discrete action, and not {actions.space}. Wrap the environment."
        )
    meanings = getattr(env.unwrapped, "get_action_meanings", None)
    return Controls(_task_of(env), rate, [], _joystick(meanings()) if meanings else _plain_choices(actions))


def _task_of(env: Env) -> str:
    """Return the environment's `console_task`, or else the first paragraph of its docstring."""
    text = re.sub(r"^\s*#.*", "", type(env.unwrapped).__doc__ or "", flags=re.MULTILINE)  # Gymnasium's are Markdown.
    paragraph = re.split(r"\n\s*\n", re.sub(r"\[(.*?)\]\(.*?\)", r"\1", text).strip())[0]
    return str(getattr(env.unwrapped, "console_task", textwrap.shorten(paragraph, _LONGEST_TASK)))


def _axes(actions: BoxHead, own: tuple[dict[str, Any], ...]) -> list[dict[str, Any]]:
    """Describe an axis for each number of the action. `own` has the environment's overrides for its first axes."""
    if actions.size > len(_AXIS_BUTTONS) or not actions.bounded.all():
        raise AdapMenError(
            f"A person can steer up to {len(_AXIS_BUTTONS)} bounded numbers, and the actions are {actions.space}. "
            "Wrap the environment."
        )
    axes = [
        {"name": f"action {index}", "low": low, "high": high, "rest": np.clip(0, low, high).item(), "buttons": buttons}
        | {"seconds_to_full": 0.4}
        for index, (low, high, buttons) in enumerate(
            zip(actions.low.tolist(), actions.high.tolist(), _AXIS_BUTTONS, strict=False)
        )
    ]
    for axis, changes in zip(axes, own, strict=False):
        axis |= changes
    return axes


def _joystick(meanings: list[str]) -> list[dict[str, Any]]:
    return [
        {"action": action, "name": " ".join(buttons) or "nothing", "buttons": buttons}
        for action, meaning in enumerate(meanings)
        for buttons in [[button for button in (*_DIRECTIONS, "fire") if button.upper() in meaning]]
    ]


def _plain_choices(actions: DiscreteHead) -> list[dict[str, Any]]:
    if actions.size > _MOST_CHOICES:
        raise AdapMenError(
            f"A person can choose between up to {_MOST_CHOICES} actions, and there are {actions.size}. "
            "Wrap the environment."
        )
    arrows: dict[int, list[list[str]]] = {2: [["left"], ["right"]], 3: [["left"], [], ["right"]]}
    buttons = arrows.get(actions.size, [[str(index)] for index in range(actions.size)])
    return [
        {"action": actions.start + index, "name": f"action {actions.start + index}", "buttons": each}
        for index, each in enumerate(buttons)
    ]
