"""A method of your own: the expert takes over when the student is far from it, and the limit follows a schedule.

adapmen train cartpole method=examples/own_method.py:Patience method_options.last_limit=0.6
adapmen compare cartpole methods=adapmen,examples/own_method.py:Patience
"""

from adapmen_ray import Decision, Gate, Method


class DistanceGate(Gate):
    """It runs in each rollout actor. Every array has a row for each environment copy."""

    def decide(self, step):
        expert_actions = self.expert.act(step.observations)
        distances = self.distance(step, expert_actions)
        return Decision(expert_actions, distances, takeovers=distances > step.p)


class Patience(Method):
    """It allows the student more as the run goes on."""

    class Options(Method.Options):
        """Set these with method_options.NAME=."""

        first_limit: float = 0.2
        last_limit: float = 0.5

    gate = DistanceGate

    def rule(self, feedback):
        """It runs in the learner after each round, and returns the next p."""
        return self.options.first_limit + feedback.progress * (self.options.last_limit - self.options.first_limit)
