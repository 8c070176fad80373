"""List what the folders in plugins/ add. They are named and not imported, so that the rest does not depend on them."""

import pkgutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

HUMAN = "human"
ATARI_NAMES = tuple(f"atari-{game}" for game in ("pong", "mspacman", "beamrider", "demonattack", "qbert", "enduro"))

MODELS = Path(__file__).parent / "experts/shipped"
SHIPPED_EXPERTS = {
    "cartpole": "adapmen_ray.experts.shipped.cartpole:CartPoleExpert",
    "metadrive-idm": "adapmen_ray.plugins.metadrive.idm:IDMExpert",
    "metadrive-careful": "adapmen_ray.plugins.metadrive.careful:CarefulDriver",
    "slung-load-mpc": "adapmen_ray.plugins.planner.mpc:SlungLoadPlanner",
    "slung-load-plans": "adapmen_ray.plugins.planner.mpc:SlungLoadPlans",
    **{name: str(MODELS / f"{name}.safetensors") for name in ("metadrive", *ATARI_NAMES)},
}
# Experts that do not live in the rollout actors, and the ExpertService of each.
EXPERT_SERVICES = {HUMAN: "adapmen_ray.plugins.human.service:PersonService"}
# Subclasses of Task, which are asked in turn whether an environment is theirs.
TASKS = ("adapmen_ray.plugins.atari.task:AtariTask", "adapmen_ray.plugins.metadrive.task:MetaDriveTask")
_MEASURES = tuple(f"adapmen_ray.plugins.{name}.measures:MEASURES" for name in ("metadrive", "atari", "human"))


@dataclass(frozen=True)
class Measure:
    """A Measure says how a plug-in's named sum is shown.

    With a `score_title`, it is a flag in an episode's last `info`.
    """

    name: str  # In metrics.parquet.
    summary_key: str
    total_title: str
    total_style: str
    score_title: str | None = None
    comparison_title: str | None = None
    on_each_step: bool = False  # It is a number in any step's `info`, and is added up over training.


def load(reference: str) -> Any:
    return pkgutil.resolve_name(reference)


@cache
def measures() -> tuple[Measure, ...]:
    return tuple(measure for reference in _MEASURES for measure in load(reference))


@cache
def episode_flags() -> tuple[str, ...]:
    return tuple(measure.name for measure in measures() if measure.score_title)


@cache
def step_counts() -> tuple[str, ...]:
    return tuple(measure.name for measure in measures() if measure.on_each_step)
