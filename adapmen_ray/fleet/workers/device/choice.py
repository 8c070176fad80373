"""Decide whether a run's steps can stay on the simulator's device. This module imports torch only if they may."""

import logging
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.expert import Expert, Query, TensorPolicy
from adapmen_ray.core.messages import rows_of
from adapmen_ray.core.method import Method
from adapmen_ray.envs.batch import Starts
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.methods.adapmen import SurrogateGate
from adapmen_ray.methods.baselines import RandomGate
from adapmen_ray.recipe import Recipe
from adapmen_ray.run_size import WIDE
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.nesting import leaves_of
from adapmen_ray.transfers import to_device, to_host

if TYPE_CHECKING:
    from adapmen_ray.fleet.workers.device.runner import DeviceRunner

logger = logging.getLogger(__name__)

_TRIED_ROWS = 8
_TOLERANCE = 0.01  # As a share of the largest action. A GPU may multiply in reduced precision.


def runner_on_device(
    simulator: Simulator, starts: Starts, expert: Expert, recipe: Recipe, actor: int, generator: np.random.Generator
) -> "DeviceRunner | None":
    """Return a runner that works on the simulator's tensors, or None if the steps must be taken in NumPy."""
    if "torch" not in sys.modules:
        return None
    method, teacher = recipe.method(), None
    if (obstacle := _obstacle(simulator, expert, recipe, method)) is None:
        observations = simulator.reset(**starts(0))[0]
        # On a CPU, NumPy is quicker than torch for a few copies.
        if simulator.device is None or (simulator.device.type == "cpu" and simulator.num_envs < WIDE):
            return None
        if (teacher := _checked_teacher(expert, rows_of(observations, slice(_TRIED_ROWS)), simulator)) is None:
            obstacle = "the expert fails there, or answers otherwise"
    if teacher is None:
        if actor == 0 and simulator.device is not None and simulator.device.type != "cpu":
            logger.info("Observations are copied from the simulator's device on every step, since %s.", obstacle)
        return None
    from adapmen_ray.fleet.workers.device.runner import DeviceRunner

    return DeviceRunner(simulator, starts, expert, teacher, method, recipe.architecture, actor, generator)


def _obstacle(simulator: Simulator, expert: Expert, recipe: Recipe, method: Method) -> str | None:
    """Return why the steps must be taken in NumPy, or None if nothing that is known so far calls for that."""
    settings, has_own_parts = recipe.settings, not type(method).__module__.startswith("adapmen_ray.")
    is_dagger = method.gate is RandomGate and method.labels_every_query
    obstacles = {
        "a budget or ask=later chooses the queries": settings.chooses_queries or settings.label_budget_can_bind,
        "the expert has a Q, a distribution or a state": expert.has_shortfalls or expert.follows_episodes,
        "the expert is not a torch module or a model file of dense layers": not expert.may_run_on_device
        or expert.takes_info,
        f"method={settings.method} works in NumPy": has_own_parts or not (method.gate is SurrogateGate or is_dagger),
        "the actions are not one Box of floats": type(recipe.architecture.head) is not BoxHead,
        "a part of the observation is not a Box": not all(
            isinstance(leaf, spaces.Box) for _, leaf in leaves_of(simulator.observation_space)
        ),
        "the simulator spends a step on each reset": simulator.spends_a_step_on_resets,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def _checked_teacher(expert: Expert, observations: Any, simulator: Simulator) -> TensorPolicy | None:
    """Return the expert as a function of tensors, but only if that gives the answers that the expert itself does."""
    import torch

    answer = expert.compute(Query(observations))
    if not answer.given.all() or answer.plans is not None:
        return None
    try:
        if (teacher := expert.on_device(simulator.device)) is None:
            return None
        with torch.no_grad():
            given = to_host(teacher(to_device(observations, simulator.device)).float())
        actions = BoxHead(simulator.action_space).read_actions(given.reshape(answer.actions.shape), len(given))  # type: ignore[arg-type]
    except Exception:  # It works in NumPy, as has just been seen.
        logger.debug("The expert cannot run on the simulator's device.", exc_info=True)
        return None
    return teacher if np.abs(actions - answer.actions).max() <= _TOLERANCE * np.abs(answer.actions).max() else None
