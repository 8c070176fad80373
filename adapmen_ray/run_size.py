"""These are the defaults that follow from the number of actors and environment copies.

A run with a few copies has 10,000 steps, in rounds of 200 with 100 updates each. More copies make steps cheaper, but
not updates. So the run and its rounds get longer, and each step gets less of the learner. No rule measures a time,
which would make two runs with one seed differ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from adapmen_ray.core.messages import Episode
from adapmen_ray.settings.schema import DEFAULT_STEPS, MOST_ROUND_STEPS, Settings

Rules = dict[str, Callable[[Settings], Any]]
SIZE_KEYS = ("round_steps", "label_share", "learner.opening_updates", "learner.updates")
STEPS_PER_ACTOR = 500  # Fewer would not pay for starting it.
WIDE = 256  # From this many copies on, labels are plentiful.

_USUAL = Settings(env="any", expert="any")
_STEPS_PER_QUERY, _FEWEST_STEPS_PER_QUERY, _LONG_RUN = 10, 2, 100_000
_FEWEST_STEPS_PER_COPY, _USUAL_EPISODE = 300, 1000
_FEWEST_ROUNDS, _MOST_STEPS_IN_A_ROUND = 25, 12  # The second is for each copy.
_SMALL_FLEET = 4
_MANY_COPIES, _EPISODES_PER_VALIDATION = 32, 4
_STORED_COPIES = 128  # As many rows are stored as this many copies give.
_OPENING_UPDATES = 75
_FEW_COPIES, _EFFORT_FOR_A_GRU = 16, 0.4  # With more copies, each of its updates has up to four times the labels.
_FEWEST_UPDATES, _UPDATES_PER_ROOT_OF_QUERIES = 3000, 250
_LARGEST_BUFFER = 200_000


def default_steps(query_budget: int | None, actors: int) -> int:
    """Return the steps of a run, before anything is known of its environment."""
    budget = query_budget or 0
    for_budget = max(min(_STEPS_PER_QUERY * budget, _LONG_RUN), _FEWEST_STEPS_PER_QUERY * budget)
    return max(DEFAULT_STEPS, for_budget, STEPS_PER_ACTOR * actors)


def _usual_round(settings: Settings) -> int:
    """Return the steps that get the usual updates. They grow with the fleet, so that one learner can keep up."""
    # A slow expert leaves the learner all the time that it needs.
    actors = 1 if settings.chooses_queries else settings.actors
    return round(_USUAL.round_steps * max(min(actors / _SMALL_FLEET, math.sqrt(actors)), 1))


@dataclass(frozen=True)
class RunSize:
    """A RunSize has a rule for each setting that scales. The recipe applies those that the user has not overruled."""

    copies: int  # In each actor.
    time_limit: int | None
    is_one_simulator: bool  # An actor's copies are reset together, and there is no second set of them.
    has_images: bool  # Among the student's inputs.
    may_thin: bool  # The method can learn from a random share of all the answers.
    given: frozenset[str]

    def rules_for_a_new_run(self) -> Rules:
        first = {"steps": self._steps, "eval.points": self._points, "learner.buffer_size": self._buffer_size}
        return first | self.rules() | {"store": self._store}

    def rules(self) -> Rules:
        """Return the rules that a resumed run may apply again."""
        rules = self._round_steps, self._label_share, self._opening_updates, self._updates
        return dict(zip(SIZE_KEYS, rules, strict=True))

    def notices(self, settings: Settings) -> list[str]:
        if settings.eval.points or "eval.points" in self.given:
            return []
        return ["There is no learning curve, since each validation would restart every copy. `eval.points` adds one."]

    def _total(self, settings: Settings) -> int:
        return self.copies * max(settings.actors, 1)

    def _has_plenty(self, settings: Settings) -> bool:
        return self._total(settings) >= WIDE and not (settings.chooses_queries or settings.label_budget_can_bind)

    @property
    def _episode_steps(self) -> int:
        """Return the steps that each copy needs. It gets no more than the one copy of a usual run has."""
        return min(max(self.time_limit or _USUAL_EPISODE, _FEWEST_STEPS_PER_COPY), DEFAULT_STEPS)

    def steps_to_resume(self, settings: Settings, stored: Settings, steps: int, episodes: Sequence[Episode]) -> int:
        """Return the steps of a run that has got this far. It starts new episodes, which must have time to end."""
        total, longest = self._total(settings), max((episode.length for episode in episodes), default=0)
        has_seen_the_end = longest >= self.time_limit if self.time_limit else len(episodes) >= total
        needed = total * min(self.time_limit or _USUAL_EPISODE, DEFAULT_STEPS)
        has_seen_the_end |= steps >= stored.steps >= needed  # It has had its chance, and is only being extended.
        is_fixed = "steps" in self.given and not self.is_one_simulator
        if has_seen_the_end or is_fixed or steps >= settings.steps or needed > settings.steps:
            return settings.steps
        return max(settings.steps, steps + needed)

    def _steps(self, settings: Settings) -> int:
        """Let each copy finish an episode, or the student would see only their beginnings."""
        return max(settings.steps, self._total(settings) * self._episode_steps)

    def _points(self, settings: Settings) -> int:
        """A validation steps all the copies for an episode. In one process it also ends the training episodes."""
        if settings.actors or not self.is_one_simulator or self.copies < _MANY_COPIES:
            return _USUAL.eval.points
        points = settings.steps // (self.copies * _EPISODES_PER_VALIDATION * (self.time_limit or self._episode_steps))
        return min(points, _USUAL.eval.points) if points > 1 else 0

    def _buffer_size(self, settings: Settings) -> int:
        """Train on every answer that a budget pays for, within reason."""
        return max(_USUAL.learner.buffer_size, min(settings.query_budget or 0, _LARGEST_BUFFER) * (not self.has_images))

    def _round_steps(self, settings: Settings) -> int:
        total = self._total(settings)
        each = min(max(settings.steps // (_FEWEST_ROUNDS * total), 1), _MOST_STEPS_IN_A_ROUND)
        return min(max(_usual_round(settings), total * each), MOST_ROUND_STEPS)

    def _label_share(self, settings: Settings) -> float:
        """Store about as many rows as the learner has time to draw."""
        total, has_memory = self._total(settings), settings.student.memory
        keeps_all = self.given & {"store", "label_budget"} or (settings.chooses_queries and not has_memory)
        if keeps_all or not self.may_thin:
            return 1.0
        for_budget = _FEWEST_STEPS_PER_QUERY * (settings.query_budget or 0) / settings.steps
        stored = _STORED_COPIES * (2 if has_memory else 1)
        return min(max(stored / total, stored * _FEWEST_STEPS_PER_COPY / settings.steps, for_budget), 1.0)

    def _store(self, settings: Settings) -> str:
        """The takeovers among a small share of the steps would be too few."""
        return "queries" if settings.label_share < 1 and self.may_thin else settings.store

    def _opening_updates(self, settings: Settings) -> int:
        return _OPENING_UPDATES if self._has_plenty(settings) and "round_steps" not in self.given else 0

    def _updates(self, settings: Settings) -> int:
        updates: float = _USUAL.learner.updates
        if settings.round_steps > _usual_round(settings) and "round_steps" not in self.given:
            # Few rounds get more each, so that the run has as many updates as one of the usual length.
            updates *= max(settings.round_steps / _usual_round(settings) * min(DEFAULT_STEPS / settings.steps, 1), 1)
        if settings.query_budget and settings.skips_queries:  # More updates would only go over the same labels again.
            in_all = max(_UPDATES_PER_ROOT_OF_QUERIES * math.sqrt(settings.query_budget), _FEWEST_UPDATES)
            return math.ceil(min(updates, in_all * settings.round_steps / settings.steps))
        if settings.student.memory == "gru" and not self.has_images and "round_steps" not in self.given:
            updates *= min(max(_FEW_COPIES / self._total(settings), _EFFORT_FOR_A_GRU), 1)
        return math.ceil(updates)
