"""A method is a gate, a rule for p, a choice of rows to store and a trainer. All share one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from adapmen_ray.core.baselines import gates as baseline_gates
from adapmen_ray.core.gates import DivergenceGate, FlooredQGapGate, Gate, GateParts, QGapGate
from adapmen_ray.core.spaces import ContinuousActions, actions_of
from adapmen_ray.core.threshold import EXPERT_DRIVES, hold
from adapmen_ray.settings.schema import Settings

# From the settings, the share of the run that is done, the budget's takeover rate and recent gaps, to p.
Rule = Callable[[Settings, float, float | None, np.ndarray], float]


@dataclass(frozen=True)
class Method:
    gate: Callable[[GateParts], Gate]
    rule: Rule | None = None  # None is AdapMen's, which `threshold.rule` chooses.
    stores_queries: bool = False  # Whatever `store` says.
    trainer: Literal["imitation", "ensemble", "thrifty", "valuedice"] = "imitation"

    @property
    def sends_every_step(self) -> bool:
        return self.trainer in ("thrifty", "valuedice")


def _surrogate(parts: GateParts) -> Gate:
    threshold, actions = parts.settings.threshold, actions_of(parts.architecture.action_space)
    return DivergenceGate(parts.teacher, actions, threshold.horizon, parts.time_limit, threshold.spread)


def _q_gap_or_surrogate(parts: GateParts) -> Gate:
    if not parts.teacher.has_q:
        return _surrogate(parts)
    actions = actions_of(parts.architecture.action_space)
    return (
        FlooredQGapGate(parts.teacher, actions) if isinstance(actions, ContinuousActions) else QGapGate(parts.teacher)
    )


def _never_let_go(settings: Settings, progress: float, rate: float | None, gap_counts: np.ndarray) -> float:
    return EXPERT_DRIVES


def _one_minus_beta(settings: Settings, progress: float, rate: float | None, gap_counts: np.ndarray) -> float:
    return min(progress / settings.baseline.ramp, 1) if settings.baseline.ramp else 1


def _one_minus_delta(settings: Settings, progress: float, rate: float | None, gap_counts: np.ndarray) -> float:
    return 1 - (settings.threshold.delta if rate is None else rate)


def _own_limits(settings: Settings, progress: float, rate: float | None, gap_counts: np.ndarray) -> float:
    """These gates score a step in multiples of their limits. A budget scales the limits, so that all of it is used."""
    return 1 if rate is None else hold(gap_counts, rate)


METHODS = {
    "adapmen": Method(_q_gap_or_surrogate),
    "adapmen-pi": Method(_surrogate),
    "bc": Method(baseline_gates.RandomGate, _never_let_go, stores_queries=True),
    "dagger": Method(baseline_gates.RandomGate, _one_minus_beta, stores_queries=True),
    "random-gate": Method(baseline_gates.RandomGate, _one_minus_delta),
    "ensemble-dagger": Method(baseline_gates.EnsembleGate, _own_limits, trainer="ensemble"),
    "hg-dagger": Method(baseline_gates.ScriptedOperatorGate, _own_limits, trainer="ensemble"),
    "thrifty-dagger": Method(baseline_gates.ThriftyGate, _own_limits, trainer="thrifty"),
    "valuedice": Method(baseline_gates.TurnsGate, _never_let_go, trainer="valuedice"),
}


def stores_queries(settings: Settings) -> bool:
    return settings.store == "queries" or METHODS[settings.method].stores_queries


def thins_labels(settings: Settings) -> bool:
    """Whether a label budget is met by keeping rows at random, because moving p would not change their number."""
    return stores_queries(settings) or METHODS[settings.method].rule is _never_let_go
