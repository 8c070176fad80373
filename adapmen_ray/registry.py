"""List what the folders in plugins/ add. They are named and not imported, so that the rest does not depend on them."""

import pkgutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

HUMAN = "human"
LIVES_LOST, POINTS_LOST, HUMAN_MINUTES = "lives_lost", "points_lost", "human_minutes"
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


@dataclass(frozen=True)
class Measure:
    """A Measure says how a plug-in's named sum is shown.

    With a `score_title`, it is a flag in an episode's last `info`.
    """

    name: str  # In metrics.parquet.
    summary_key: str
    total_title: str
    score_title: str | None = None
    comparison_title: str | None = None
    total_style: str = "{:,.0f}"
    on_each_step: bool = False  # It is a number in any step's `info`, and is added up over training.


# Any environment with one of these keys in its `info` gets that measure too.
_MEASURES = (
    Measure(
        "off_road",
        "training_off_road",
        "Of those, ended off the road",
        "Ended off the road",
        "Off the road in training",
    ),
    Measure(
        "collided", "training_collisions", "Of those, had a collision", "Had a collision", "Collisions in training"
    ),
    Measure(LIVES_LOST, "training_lives_lost", "Lives lost", None, "Lives lost in training", on_each_step=True),
    Measure(POINTS_LOST, "training_points_lost", "Points lost", None, "Points lost in training", on_each_step=True),
    Measure(HUMAN_MINUTES, HUMAN_MINUTES, "Minutes at the console", total_style="{:,.1f}"),
)


def load(reference: str) -> Any:
    return pkgutil.resolve_name(reference)


def measures() -> tuple[Measure, ...]:
    return _MEASURES


@cache
def episode_flags() -> tuple[str, ...]:
    return tuple(measure.name for measure in measures() if measure.score_title)


@cache
def step_counts() -> tuple[str, ...]:
    return tuple(measure.name for measure in measures() if measure.on_each_step)
