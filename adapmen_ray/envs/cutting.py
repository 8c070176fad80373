"""Notice the training episodes that have nothing more to teach, because their task is complete or long overdue."""

from dataclasses import replace

import numpy as np

from adapmen_ray.core.messages import CutLimits, Episode
from adapmen_ray.spaces.layout import Inputs

_SETTLED_STEPS = 5
_SHAPED_CHANGES = 3  # A reward that changes this often before any success is shaped.
_REST = 0.01  # A share of the largest change of the observation in one step of the episode.
_WHOLE_EVERY = 20  # One episode in this many is never cut, so that nothing late in an episode stays unseen.
_UNHURRIED_EVERY = 10  # Nor is one in this many taken to have stalled, since a first success may only be slow.
_ASKED_EVERY = 5  # Steps, in the rest of an episode that is spared.
_PROGRESS = 0.1  # A better reward must exceed the best by this share of the episode's range.


class Cutter:
    """A cutter follows the episode of each environment copy.

    A task is complete when the episode ends at a goal, or when a success leaves nothing more to gain: its reward no
    longer changes at all. Where the reward goes on changing, it matters how well the system stays, and nothing is cut.
    A sparse reward is constant anyway, so there the system must also have come to rest.
    """

    def __init__(self, count: int) -> None:
        self.limits = CutLimits(must_hold=True)  # So nothing is cut while a resumed run replays its episode.
        self._state = np.zeros((10, count))
        self._reward, self._misses, self._changes, self._settled, self._largest_move = self._state[:5]
        self._success, self._completed_at, self._worst, self._best, self._steps_since_best = self._state[5:]

    def restart(self) -> None:
        self._state[:] = 0

    def add(self, before: Inputs, after: Inputs, rewards: np.ndarray, successes: np.ndarray, steps: np.ndarray) -> None:
        """Take one step of every copy. `successes` are NaN where none is reported, and `steps` count this one too."""
        is_success, is_flat = successes == 1, rewards == self._reward
        if not np.isnan(successes).all():
            moves = sum(
                np.abs(after[name] - before[name].astype(float)).reshape(len(steps), -1).sum(1) for name in after
            )
            np.maximum(self._largest_move, moves, out=self._largest_move)
            is_shaped, is_at_rest = self._changes >= _SHAPED_CHANGES, moves <= _REST * self._largest_move
            # A success that holds from the first step was never reached, and is only there to be kept.
            is_settled = is_success & is_flat & (self._misses > 0) & (is_shaped | is_at_rest)
            self._settled[:] = (self._settled + 1) * is_settled
            self._changes += ~(is_flat | is_success | (self._success > 0)) & (steps > 1)
            np.copyto(self._completed_at, steps, where=(self._settled == _SETTLED_STEPS) & (self._completed_at == 0))
            self._follow_progress(rewards, successes, steps)
        self._misses += ~is_success & (steps > 0)
        self._reward[:], self._success[:] = rewards, is_success

    def _follow_progress(self, rewards: np.ndarray, successes: np.ndarray, steps: np.ndarray) -> None:
        is_first = steps <= 1
        self._worst[:] = np.where(is_first, rewards, np.minimum(self._worst, rewards))
        is_better = is_first | (rewards > self._best + _PROGRESS * (self._best - self._worst))
        np.copyto(self._best, rewards, where=is_better)
        has_only_missed = (successes == 0) & (self._misses == steps - 1) & (self._changes >= _SHAPED_CHANGES)
        self._steps_since_best[:] = (self._steps_since_best + 1) * (has_only_missed & ~is_better)

    def are_over(self, steps: np.ndarray, episodes: np.ndarray) -> np.ndarray:
        """Return a flag for each copy, which is true if its episode should be cut."""
        is_done, has_stalled = self._states(steps)
        is_hurried, may_be_cut = ((episodes + 1) % every > 0 for every in (_UNHURRIED_EVERY, _WHOLE_EVERY))
        return (is_done | (has_stalled & is_hurried & self.limits.cuts_stalls)) & may_be_cut

    def are_worth_asking_about(self, steps: np.ndarray) -> np.ndarray:
        """Return a flag for each copy. An episode that goes on with little to teach offers fewer steps."""
        return ~np.logical_or(*self._states(steps)) | (steps % _ASKED_EVERY == 0)

    def _states(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which episodes are complete or overdue, and which have stalled."""
        is_overdue, is_free = (steps > self.limits.deadline) & (self._success == 0), not self.limits.must_hold
        has_stalled = self._steps_since_best >= self.limits.patience
        return ((self._completed_at > 0) | is_overdue) & is_free, has_stalled & is_free

    def finish(self, copy: int, episode: Episode, terminated: bool) -> Episode:
        """Return the record of a copy's episode with the step at which it was complete, and start on the next."""
        # With no success reported, only a last reward that stands out above zero is sure to mean a goal.
        is_at_a_goal = episode.success if episode.success is not None else not episode.failed and self._reward[copy] > 0
        completed_at = int(self._completed_at[copy]) or (episode.length if terminated and is_at_a_goal else None)
        self._state[:, copy] = 0
        return replace(episode, completed_at=completed_at)
