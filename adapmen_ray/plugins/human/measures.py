"""Declare the measure that a person adds to the tables."""

from adapmen_ray.registry import Measure

MINUTES = "human_minutes"  # At the console, without pauses.
STOPS = "human_stops"  # It marks the last batch of a session, after which the student learns all that it was taught.
MEASURES = (Measure(name=MINUTES, summary_key=MINUTES, total_title="Minutes at the console", total_style="{:,.1f}"),)
