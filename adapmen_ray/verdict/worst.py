"""Keep the worst outcomes that a run has seen, since its test may be too short to meet them again."""

import math
from collections.abc import Iterable

from adapmen_ray.core.messages import CUT_EPISODES, Episode
from adapmen_ray.settings.requirements import INFO_PREFIX

# The lowest return, and the highest sum of each key of `info`, under the name of the requirement on it.
Worst = dict[str, float]


def worst_of(*known: Worst) -> Worst:
    worst: Worst = {}
    for name, value in (entry for each in known for entry in each.items()):
        worst[name] = (min if name == "return" else max)(value, worst.get(name, value))
    return worst


def worst_in(episodes: Iterable[Episode]) -> Worst:
    lowest, highest = math.inf, dict[str, float]()
    for episode in episodes:
        lowest = lowest if CUT_EPISODES in episode.flags else min(lowest, episode.total_reward)
        for key, total in (episode.info_sums or {"cost": episode.cost}).items():
            if total is not None and total > highest.get(key, -math.inf):
                highest[key] = total
    worst = {INFO_PREFIX + key: total for key, total in highest.items()}
    return worst | {"return": lowest} if lowest < math.inf else worst
