"""Behavioural cloning."""

from adapmen_ray.core.first_stage import FirstStage
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.methods.random_gate import RandomGate


class BehaviouralCloning(Method):
    """The expert drives throughout."""

    gate = RandomGate
    first_stage = FirstStage
    demonstrates = needs_takeovers = True
    expert_starts = stores_queries = learns_from_recordings = True

    def rule(self, feedback: Feedback) -> float:
        return EXPERT_DRIVES
