"""Compare two students by how often they have a cost, on the same episodes."""

import math
from collections.abc import Sequence

from adapmen_ray.core.messages import Episode

_RISK = 0.1  # Of preferring a student that is no better. It is as good in the other ways, so little is lost.


def has_cost(episode: Episode) -> bool:
    return (episode.cost or 0) > 0


def may_be_beaten(episodes: Sequence[Episode]) -> bool:
    """Say whether enough of these have a cost that a student with none would be clearly better."""
    return 0.5 ** sum(map(has_cost, episodes)) <= _RISK


def has_fewer_costs(ours: Sequence[Episode], theirs: Sequence[Episode]) -> bool:
    """Say whether a sign test favours the first student, which must crash no more and succeed no less."""
    changes = [has_cost(other) - has_cost(own) for own, other in zip(ours, theirs, strict=True)]
    wins, differences = changes.count(1), len(changes) - changes.count(0)
    chance = sum(math.comb(differences, count) for count in range(wins, differences + 1)) / 2**differences
    crashes, successes = (
        [sum(bool(getattr(episode, name)) for episode in played) for played in (ours, theirs)]
        for name in ("failed", "success")
    )
    return chance <= _RISK and crashes[0] <= crashes[1] and successes[0] >= successes[1]
