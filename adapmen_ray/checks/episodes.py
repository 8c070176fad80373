"""Judge held-out episodes: whether they repeat, whether they differ, whether they end, and what the expert earns."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.checks.observations import Numbers, differ, numbers_of
from adapmen_ray.core.messages import CUT_EPISODES, Episode, first_rows

_TRACED_EPISODES, _TRACED_STEPS = 20, 64
_FEWEST_ALIKE = 5
_FEWEST_COMPARED, MOST_COMPARED = 3, 10
_CLEARLY_BETTER, _BETTER = 4, 1  # In standard errors.
_LONG_EPISODE, _LONG_TRAINING = 10_000, 1000


class Traces(NamedTuple):
    """This is what one actor has seen of the held-out episodes."""

    starts_repeat: bool
    checksums: dict[str, dict[int, int]]  # Of each test episode's first observations, by player and number.


def recording(policy: Callable[..., Any], seen: list[Any], is_wide: bool = False) -> Callable[..., Any]:
    """Return a policy that also keeps its first observations in `seen`. Of a wide batch it keeps a few rows."""

    def act(observations: Any, *more: Any) -> Any:
        if len(seen) < _TRACED_STEPS:
            few = first_rows(observations, _TRACED_EPISODES) if is_wide else observations
            seen.append(few)
        return policy(observations, *more)

    return act


class EpisodeWatch:
    """This keeps how the first held-out episodes began, for every player."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self._space, self._starts_repeat = space, True
        self._starts: dict[tuple[str, int], Numbers] = {}
        self._checksums: dict[str, dict[int, int]] = {}

    def add(self, player: str, split: str, indices: Sequence[int], seen: list[Any], lengths: list[int]) -> None:
        """Take the first observations of some episodes, which have a row each."""
        if indices[0] >= _TRACED_EPISODES:
            return
        steps = [numbers_of(batch, self._space) for batch in seen]
        for row, index in enumerate(indices[:_TRACED_EPISODES]):
            start = [part[row] for part in steps[0]]
            self._starts_repeat &= not differ(self._starts.setdefault((split, index), start), start)
            if split == "test":
                values = b"".join(part[row].tobytes() for step in steps[: lengths[row]] for part in step)
                self._checksums.setdefault(player, {})[index] = zlib.crc32(values)

    def take(self) -> Traces:
        checksums, self._checksums = self._checksums, {}
        return Traces(self._starts_repeat, checksums)


def check_variety(played: dict[str, list[Episode]], traces: Sequence[Traces]) -> bool:
    """Report test episodes that are all the same one, and say whether they are."""
    players = {name: episodes for name, episodes in played.items() if episodes}
    checksums = {
        name: [each for trace in traces for each in trace.checksums.get(name, {}).values()] for name in players
    }
    if max(map(len, checksums.values()), default=0) < _FEWEST_ALIKE:
        return False
    for name, episodes in players.items():
        if len({(each.total_reward, each.length) for each in episodes}) > 1 or len(set(checksums[name])) > 1:
            return False
    findings.warn(
        "episodes-identical",
        f"All {max(map(len, players.values()))} test episodes are the same one, so the scores say nothing about any "
        "other start. Check that reset draws from the seed that it is given, and does not seed itself with a "
        "constant. If the task has only one episode, set eval.episodes=1.",
    )
    return True


def check_endings(max_steps: int, are_all_cut: bool, training_steps: int, training_episodes: int) -> None:
    """Report an environment with no time limit whose episodes go on and on. `training_steps` are those of one copy."""
    endless_training = 0 if training_episodes else training_steps
    is_sure = max_steps >= _LONG_EPISODE or endless_training >= min(max_steps, _LONG_TRAINING)
    if (are_all_cut and is_sure) or endless_training >= _LONG_EPISODE:
        longest = max(endless_training, max_steps if are_all_cut else 0)
        findings.warn(
            "episodes-never-end",
            f"The environment has no time limit, and an episode went on for {longest:,} steps without ending. So "
            "training sees few starts, and evaluation plays until eval.max_steps. Give it a limit with "
            "gymnasium.wrappers.TimeLimit, or with max_episode_steps where it is registered.",
        )


def check_time_limit(alone: Sequence[Episode], beside_the_expert: Sequence[Episode]) -> None:
    """Report episodes that run out of time sooner when an expert that holds the environment is asked."""
    whole, cut = (
        [each.length for each in episodes if not (each.failed or each.success or each.flags.get(CUT_EPISODES))]
        for episodes in (alone, beside_the_expert)
    )
    if len(whole) > 1 and cut and min(whole) == max(whole) > max(cut):
        findings.warn(
            "expert-steps-environment",
            f"The student's episodes run out of time after {whole[0]:,} steps, but those in which the expert is asked "
            f"after {max(cut):,} or fewer. So the expert has stepped the environment, and its episodes end early. "
            "Let it try its actions in a copy, or put back all of the state, with any count of steps.",
        )


def lead_of(expert: Sequence[Episode], untrained: Sequence[Episode]) -> float:
    """Return how far the expert is ahead on the same episodes, in standard errors of its return or its success."""
    leads = []
    for measure in ("total_reward", "success", "success_once"):
        pairs = zip(expert, untrained, strict=False)
        gaps = np.array(
            [float(getattr(one, measure) or 0) - float(getattr(other, measure) or 0) for one, other in pairs]
        )
        if gaps.any():
            leads.append(gaps.mean() / max(gaps.std(ddof=1) / np.sqrt(len(gaps)), 1e-12))
    return float(max(leads, default=0))


def check_expert(expert: Sequence[Episode], play_untrained: Callable[[range], list[Episode]]) -> None:
    """Report an expert that is no better than an untrained student. A good one is cleared after three episodes."""
    count = min(len(expert), MOST_COMPARED)
    if count < _FEWEST_COMPARED:
        return
    untrained = play_untrained(range(_FEWEST_COMPARED))[:count]
    if len(untrained) < _FEWEST_COMPARED or lead_of(expert, untrained) > _CLEARLY_BETTER:
        return
    if len(untrained) < count:
        untrained += play_untrained(range(len(untrained), count))[: count - len(untrained)]
    # With few episodes, a tie or an unproven lead is no reason to warn, since the reward may be sparse.
    if len(untrained) == count and lead_of(expert, untrained) < (_BETTER if count == MOST_COMPARED else 0):
        ours, theirs = (np.mean([each.total_reward for each in episodes[:count]]) for episodes in (expert, untrained))
        findings.warn(
            "expert-no-better",
            f"The expert is no better than an untrained student: it returns {ours:,.4g} against {theirs:,.4g} on "
            f"{count} test episodes. It is probably wired wrongly. Check the order, units and normalisation of its "
            "inputs, the sign and scale of its actions, which of a model's outputs is the action, and that the reward "
            "measures the task.",
        )
