"""Keep the worst outcomes that a run has seen, since its test may be too short to meet them again."""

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
    return worst_of(*map(_outcomes_of, episodes))


def _outcomes_of(episode: Episode) -> Worst:
    sums = {"cost": episode.cost} | (episode.info_sums or {})
    outcomes = {INFO_PREFIX + key: total for key, total in sums.items() if total is not None}
    return outcomes if CUT_EPISODES in episode.flags else outcomes | {"return": episode.total_reward}
