"""Name the sums that a person's batches carry."""

from adapmen_ray.registry import HUMAN_MINUTES

MINUTES = HUMAN_MINUTES  # At the console, without pauses.
STOPS = "human_stops"  # It marks the last batch of a session, after which the student learns all that it was taught.
