"""HG-DAgger (Kelly et al., 2019), with a script in place of the person who decides."""

import numpy as np

from adapmen_ray.core.gate import Decision, Gate, Step
from adapmen_ray.methods.ensemble_dagger import DistanceOption, EnsembleMethod

_LET_GO = 0.5  # The script lets go at this share of the distance at which it takes over.


class ScriptedOperatorGate(Gate):
    """It takes over at a distance, and holds on until the student is well back."""

    _in_control: np.ndarray = np.zeros(1, bool)  # Of the expert, in each environment copy.

    def decide(self, step: Step) -> Decision:
        expert_actions = self.expert.act(step.observations)
        limit = self.options.distance * np.where(self._in_control & (step.elapsed > 0), _LET_GO, 1)
        scores = self.distance(step, expert_actions) / limit
        self._in_control = scores > step.p
        return Decision(expert_actions, scores, self._in_control)


class HGDAgger(EnsembleMethod):
    """Its ensemble only reports doubt, as in the paper."""

    class Options(DistanceOption):
        """Where the script takes over."""

    gate = ScriptedOperatorGate
