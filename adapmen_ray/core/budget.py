"""A budget of labels, spread over a run."""

from collections.abc import Mapping

from adapmen_ray.settings.schema import Settings

# After a share x of the steps, x to this power of the budget is spent: a young student needs more help.
PACE = 0.7


def labels_left(settings: Settings, labels: int) -> int | None:
    return None if settings.label_budget is None else max(settings.label_budget - labels, 0)


def steps_used(settings: Settings, figures: Mapping[str, int]) -> int:
    """How far the run is, out of `steps`. A person's run also ends when the labels are spent."""
    if settings.has_person and settings.label_budget:
        return max(figures["env_steps"], figures["labels"] * settings.steps // settings.label_budget)
    return figures["env_steps"]


def label_rate(settings: Settings, steps: int, labels: int) -> float | None:
    """The share of the next round's steps that may become labels, or None if there is no budget."""
    left = labels_left(settings, labels)
    if left is None:
        return None
    now, then = (min(count / settings.steps, 1) ** PACE for count in (steps, steps + settings.round_steps))
    part = (then - now) / (1 - now) if now < 1 else 1
    return min(left * part / settings.round_steps, 1)
