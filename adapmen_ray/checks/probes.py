"""Try an environment with a few resets and steps.

It is stepped only once it has shown that it is a simulation: it starts alike for one seed, and otherwise for another.
"""

import contextlib
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray import findings
from adapmen_ray.checks import statistics
from adapmen_ray.checks.observations import Numbers, differ, numbers_of
from adapmen_ray.envs import stepping
from adapmen_ray.envs.tasks import Env
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.masks import mask_reader, masked
from adapmen_ray.spaces.nesting import follow, leaves_of, nest

_SEED_STEPS, _CLIPPING_STEPS = 10, 20
_OTHER_SEEDS = 3  # A task with few starts may give the same one for two seeds.
_UNTRAINED_NOISE = 0.1

Starts = Callable[[int], dict[str, Any]]  # From an episode's number to the arguments of its `reset`.


class Probed(NamedTuple):
    """This is what the first resets have shown of an environment."""

    repeats: bool = True  # Nothing has been seen to differ under one seed.
    is_simulation: bool = False


def untrained_actions(
    head: ActionHead, count: int, masks: np.ndarray | None, generator: np.random.Generator
) -> np.ndarray:
    """Return what a network does before any training: random choices, and numbers near the middle of their range."""
    outputs = head.explore(np.zeros((count, head.size), np.float32), _UNTRAINED_NOISE, generator)
    return head.decode(masked(outputs.astype(np.float32), masks))


@contextlib.contextmanager
def keeping_global_generators() -> Iterator[None]:
    """Undo any use of the global generators, from which the user's environment or expert may draw in training."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def probe_resets(env: Env, starts: Starts) -> Probed:
    """Report an environment whose start is not set by the seed. This takes no step."""

    def start(episode: int) -> Numbers:
        return numbers_of(stepping.reset(env, **starts(episode))[0], env.observation_space)

    first, before = start(0), statistics.statistics_of(env)
    if not differ(first, start(0)):
        if not any(differ(first, start(1 + other)) for other in range(_OTHER_SEEDS)):
            return Probed()
        if not differ(first, start(0)):  # Statistics that have seen only one start give it the same value each time.
            return Probed(is_simulation=True)
    _report_cause(env, before, "reset")
    return Probed(repeats=False)


def probe_steps(env: Env, starts: Starts) -> bool:
    """Say whether a simulation repeats its first steps, and report it if it does not."""
    head, before = head_for(env.action_space), statistics.statistics_of(env)

    def play() -> list[Numbers]:
        generator = np.random.default_rng(0)
        steps = _play(env, starts, _SEED_STEPS, lambda masks: untrained_actions(head, 1, masks, generator))
        return [observation for observation, _ in steps]

    one, other = play(), play()
    if not (repeats := len(one) == len(other) and not any(map(differ, one, other))):
        _report_cause(env, before, "step")
    return repeats


def _report_cause(env: Env, before: statistics.Statistics, part: str) -> None:
    if not statistics.check_changes(before, statistics.statistics_of(env)):
        report_ignored_seed(part)


def report_ignored_seed(part: str) -> None:
    findings.warn(
        "seed-ignored",
        f"The environment's {part} ignores the seed: the same seed gave different observations. So the student and "
        "the expert are tested on different episodes, and no score can be repeated. Call super().reset(seed=seed), "
        "draw every random number from self.np_random, and keep nothing from one episode to the next. If the "
        "environment cannot be seeded, raise eval.episodes.",
    )


def clips_by_itself(env: Env, starts: Starts) -> bool:
    """Say whether actions beyond the bounds move a simulation just as those at the bounds do, and earn no more."""
    space = env.action_space
    leaves = dict(leaves_of(space))

    def play(half_ranges: float) -> list[tuple[Numbers, float]]:
        generator, head = np.random.default_rng(0), head_for(space)

        def action(_: np.ndarray | None) -> Any:
            usual = head.each(untrained_actions(head, 1, None, generator))[0]
            return nest(space, lambda path: _pushed(follow(usual, path), leaves[path], half_ranges, generator))

        return _play(env, starts, _CLIPPING_STEPS, action, is_batch=False)

    def is_alike(steps: list[tuple[Numbers, float]]) -> bool:
        return len(steps) == len(at_bounds) and not any(
            differ(one[0], other[0]) or one[1] > other[1] + 1e-6 * abs(other[1])
            for one, other in zip(steps, at_bounds, strict=True)
        )

    at_bounds = play(1)
    return is_alike(play(1.5)) and is_alike(play(3)) and not is_alike(play(0))  # The last shows that actions count.


def _pushed(action: Any, space: Any, half_ranges: float, generator: np.random.Generator) -> Any:
    """Move each bounded number of a Box action this far from its middle, to a random side."""
    if not hasattr(space, "low"):
        return action
    is_bounded = space.bounded_below & space.bounded_above
    low, high = (np.where(is_bounded, each, 0).astype(np.float64) for each in (space.low, space.high))
    pushed = (high + low) / 2 + generator.choice([-1, 1], space.shape) * half_ranges * (high - low) / 2
    return np.where(is_bounded, pushed, action).astype(space.dtype)


def _play(
    env: Env, starts: Starts, steps: int, act: Callable[[np.ndarray | None], Any], is_batch: bool = True
) -> list[tuple[Numbers, float]]:
    """Return the observation and the reward after each of the first steps of episode 0."""
    head, (_, info), played = head_for(env.action_space), stepping.reset(env, **starts(0)), []
    read_mask = mask_reader(env, info, head)
    for _ in range(steps):
        action = act(read_mask(info)[None] if read_mask else None)
        observation, reward, *endings, info = stepping.step(env, head.each(action)[0] if is_batch else action)
        played.append((numbers_of(observation, env.observation_space), reward))
        if any(endings):
            break
    return played
