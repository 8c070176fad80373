"""Check whether a Q is fit to gate with: make mistakes, and see whether its gaps rank what they truly cost."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.expert import Expert, Query
from adapmen_ray.core.messages import flags
from adapmen_ray.envs import stepping
from adapmen_ray.envs.tasks import Env
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

PROBES_PER_EPISODE = 6
HOLD = 5  # An expert undoes most single steps at no cost, which would leave nothing to rank.
LOOK_AHEAD, DISCOUNT, LATEST_START = 150, 0.98, 400
FIT_CORRELATION = 0.3


class Probe(NamedTuple):
    """A Probe records one mistake: the gap that the Q gave it, and the return that it lost."""

    gap: float  # Added up over the perturbed steps. With an exact Q, that is the loss.
    loss: float
    repeatable: bool


def probe_episode(env: Env, expert: Expert, start: Callable[[], Any], seed: Sequence[int], count: int) -> list[Probe]:
    """Make `count` mistakes, each in a replay of one episode, and return a Probe for each.

    `start` must begin the same episode each time. Replaying it stands in for copying the simulator's state.
    """
    stack, head = Observations(env.observation_space).stack, head_for(env.action_space)
    generator = np.random.default_rng(seed)

    def roll(steps: int, perturbed: range, mistake: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
        (observation, info), rewards, gap = start(), [], 0.0
        for step in range(steps):
            batch = stack([observation])
            expert.see([info])
            action = expert.act(batch)
            if step in perturbed:
                own, action = action, mistake(action)
                gaps = expert.ask(Query(batch, rivals=action, known_actions=own)).gaps
                assert gaps is not None
                gap += gaps[0]
            observation, reward, terminated, truncated, info = stepping.step(env, head.each(action.copy())[0], step)
            expert.executed(action, flags(1, True))
            rewards.append(reward)
            if terminated or truncated:
                break
        return np.array(rewards), float(gap)

    def value(rewards: np.ndarray, at: int) -> float:
        ahead = rewards[at : at + LOOK_AHEAD]
        return float(ahead @ DISCOUNT ** np.arange(len(ahead)))

    clean, probes = roll(LATEST_START + LOOK_AHEAD, range(0), np.asarray)[0], []
    for at in generator.integers(min(len(clean), LATEST_START), size=count).tolist():
        rewards, gap = roll(at + LOOK_AHEAD, range(at, at + HOLD), head.draw_mistake(generator))
        repeatable = len(rewards) >= at and bool(np.allclose(rewards[:at], clean[:at], atol=1e-4))
        probes.append(Probe(gap, value(clean, at) - value(rewards, at), repeatable))
    return probes


def judge(probes: list[Probe]) -> tuple[dict[str, Any], str]:
    """Return the metrics of the probes, and a verdict on the Q in words."""
    unjudged = {"q_rank_correlation": None, "q_fit": None}
    if not probes:
        return unjudged, "The expert has no Q, so the gate will use the surrogate. `adapmen expert fit-q` fits one."
    gaps, losses, repeatable = np.array(probes).T
    if np.ptp(losses) == 0:
        return unjudged, "The Q could not be judged, because every mistake cost the same. Raise probes."
    from scipy.stats import spearmanr

    correlation = float(spearmanr(gaps, losses).statistic) if np.ptp(gaps) else 0.0
    fit = correlation >= FIT_CORRELATION
    verdict = (
        "The Q is fit to gate with: its gaps rank the true loss of return."
        if fit
        else f"Warning: the Q's gaps do not rank the true loss of return ({correlation:.2f}, under {FIT_CORRELATION}). "
        "Fit another with `adapmen expert fit-q`, or set method=adapmen-pi."
    )
    if not repeatable.all():
        verdict += " The same seed did not give the same episode, so the correlation is understated."
    return {"q_rank_correlation": correlation, "q_fit": fit}, verdict
