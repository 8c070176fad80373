"""DAgger (Ross et al., 2011)."""

from pydantic import Field

from adapmen_ray.core.first_stage import FirstStage
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.methods.random_gate import RandomGate


class DAgger(Method):
    """The expert acts with probability β, and labels the steps whoever acts. p is 1 - β."""

    class Options(Method.Options):
        """How β falls."""

        ramp: float = Field(
            0.0,
            ge=0,
            le=1,
            description="`dagger`: the share of `steps` over which β falls from 1 to 0, after the first round.",
        )

    gate = RandomGate
    first_stage = FirstStage
    expert_starts = stores_queries = True

    def rule(self, feedback: Feedback) -> float:
        return min(feedback.progress / self.options.ramp, 1) if self.options.ramp else 1
