"""Decide whether a simulator's observations can stay on its device."""

import logging
import sys
from typing import Any

from gymnasium import spaces

from adapmen_ray.core.expert import Expert
from adapmen_ray.core.method import Method
from adapmen_ray.envs.batch import Starts
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.methods.baselines import RandomGate
from adapmen_ray.rollout.teacher import Teacher
from adapmen_ray.run_size import WIDE
from adapmen_ray.spaces.nesting import leaves_of
from adapmen_ray.students.architecture import Architecture

logger = logging.getLogger(__name__)


def device_of(simulator: Simulator) -> Any:
    """Return the device on which a student is best run, or None for NumPy. The simulator has given observations."""
    are_boxes = all(isinstance(leaf, spaces.Box) for _, leaf in leaves_of(simulator.observation_space))
    if simulator.device is None or simulator.spends_a_step_on_resets or not are_boxes:
        return None
    # On a CPU, NumPy is quicker than torch for a few copies.
    return simulator.device if simulator.device.type != "cpu" or simulator.num_envs >= WIDE else None


def place_rollout(
    simulator: Simulator, starts: Starts, expert: Expert, method: Method, architecture: Architecture, actor: int
) -> tuple[Any, Teacher | None]:
    """Return the device for the training steps, or None, and the expert there unless it answers on the host."""
    if "torch" not in sys.modules:
        return None, None
    observations, teacher = simulator.reset(**starts(0))[0], None
    if (device := device_of(simulator)) is None:
        return None, None
    if (obstacle := _obstacle(expert, method, architecture)) is None and not method.ask_rule_in_use:
        if expert.may_run_on_device and not (expert.takes_info or expert.follows_episodes):
            teacher = Teacher.of(expert, architecture.head, observations, device)
        obstacle = None if teacher else "the expert is asked on every step, and is not a network that can answer there"
    if obstacle and actor == 0 and device.type != "cpu":
        logger.info("Observations are copied from the simulator's device on every step, since %s.", obstacle)
    return None if obstacle else device, teacher


def _obstacle(expert: Expert, method: Method, architecture: Architecture) -> str | None:
    parts = [part for part in (method.gate, method.ask_rule_in_use) if part]
    takes_tensors = all(getattr(part, "takes_tensors", False) for part in parts)
    # A teacher on a device answers about every row, which would add queries to a method that only asks to take over.
    if not takes_tensors or (method.gate is RandomGate and not method.labels_every_query):
        return f"method={method.settings.method} works in NumPy"
    if architecture.module is not None and (method.ask_rule_in_use or expert.has_q):
        return "novelty is measured in the graph of student.module"
    return None
