"""Tell the user how long a slow expert is going to take, and what the test will ask of it."""

import logging

from adapmen_ray.settings.schema import Settings

logger = logging.getLogger(__name__)

CLIP_STEPS = 400  # The report's clip ends here, and asks at most once on each step.
CHECKING_QUERIES = 20  # These show whether the expert still gives its stored test episodes.
LONG_WAIT_SECONDS = 30
_MEASURING_SECONDS = 1
_LONGEST_WARM_UP_SECONDS = 10  # A first call that takes longer is believed.


class CostNotice:
    """The notice is worked out beside the expert, because one round of a slow one is a long wait already."""

    def __init__(self, settings: Settings, episode_steps: int | None, is_due: bool) -> None:
        self._settings, self._episode_steps, self.is_due = settings, episode_steps, is_due
        self._queries, self._seconds, self._is_warm = 0, 0.0, False

    def add(self, queries: int, seconds: float) -> None:
        if queries and (self._is_warm or seconds > _LONGEST_WARM_UP_SECONDS):
            self._queries, self._seconds = self._queries + queries, self._seconds + seconds
        self._is_warm |= queries > 0
        if self.is_due and self._seconds > _MEASURING_SECONDS:
            self.is_due = False
            if text := self._text(self._seconds / self._queries):
                logger.warning("%s", text)

    def _text(self, query_seconds: float) -> str | None:
        settings, actors = self._settings, max(self._settings.actors, 1)
        queries = min(settings.most_queries or settings.steps, settings.steps)
        training = queries * query_seconds / actors
        test_episodes = settings.eval.expert_episodes if settings.eval.expert else 0
        length = self._episode_steps or 1000
        test = test_episodes * length * query_seconds / actors
        if training + test < LONG_WAIT_SECONDS:
            return None
        text = (
            f"The expert takes {query_seconds * 1000:,.1f} ms a query, so up to {queries:,} take {duration(training)}."
        )
        if not settings.query_budget:
            text += " query_budget= asks less."
        if test_episodes:
            text += f" Its {test_episodes} test episodes take {duration(test)} more if each has {length:,} steps."
            text += " eval.expert=false leaves them out."
        return text


def notice_of_test_calls(settings: Settings, episode_steps: int | None, stored_episodes: int) -> str | None:
    """Return what a run under a budget may ask of the expert beyond that budget, or None if it asks nothing."""
    episodes, has_clip = settings.eval.expert_episodes - stored_episodes, settings.eval.clip and settings.ask == "now"
    if not (settings.most_queries and settings.eval.expert and (episodes or has_clip)):
        return None
    length = min(episode_steps or settings.eval.max_steps, settings.eval.max_steps)
    parts = {f"its test ({episodes:,} × up to {length:,} steps)": episodes * length} if episodes else {}
    parts |= {"the report's clip": min(length, CLIP_STEPS)} if has_clip else {}
    return (
        f"The budget covers training only. The expert may be asked up to {sum(parts.values()):,} more times, "
        f"for {' and '.join(parts)}. Set eval.expert=false to avoid that."
    )


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:,.1f} hours"
