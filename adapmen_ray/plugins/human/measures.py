"""Declare the measure that a person adds to the tables."""

from adapmen_ray.registry import Measure

MINUTES = "human_minutes"  # At the console, without pauses.
MEASURES = (Measure(name=MINUTES, summary_key=MINUTES, total_title="Minutes at the console", total_style="{:,.1f}"),)
