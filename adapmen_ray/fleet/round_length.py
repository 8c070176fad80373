"""Work out how many environment steps each round of a run has."""

from dataclasses import dataclass

from adapmen_ray.core.pacing import SHORT_ROUNDS
from adapmen_ray.settings.schema import Settings

_FEWEST_ROUNDS = 50


def steps_per_round(settings: Settings) -> int:
    """Return a round's length. Even a short request costs milliseconds, so a fleet takes a K for every two actors."""
    if not settings.max_lag:
        return settings.round_steps
    room = settings.steps // (_FEWEST_ROUNDS * settings.round_steps)
    return settings.round_steps * max(min(settings.actors // 2, room), 1)


@dataclass(frozen=True)
class RoundLength:
    """This gives the steps of each round. The first rounds may be short, because the student knows nothing yet."""

    settings: Settings
    actors: int
    copies: int  # In each actor.
    opening_steps: int | None  # Of the first round, where a budget of queries sets them.

    def after(self, rounds: int) -> int:
        """Return the next round's length. With several copies in an actor, it has room for a step of them all."""
        planned = self._planned_after(rounds)
        return max(planned, self.copies * self.actors) if self.copies > 1 else planned

    def _planned_after(self, rounds: int) -> int:
        settings = self.settings
        if settings.learner.opening_updates and rounds < SHORT_ROUNDS:
            return min(self.copies * self.actors * 2**rounds, settings.round_steps)
        return steps_per_round(settings) if rounds else self.opening_steps or settings.round_steps
