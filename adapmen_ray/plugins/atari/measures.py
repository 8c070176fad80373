"""Declare the measures that a game adds to the tables. Any environment with the same `info` keys gets them too."""

from adapmen_ray.registry import Measure

LIVES_LOST, POINTS_LOST = "lives_lost", "points_lost"
MEASURES = (
    Measure(
        name=LIVES_LOST,
        summary_key="training_lives_lost",
        total_title="Lives lost",
        total_style="{:,.0f}",
        comparison_title="Lives lost in training",
        on_each_step=True,
    ),
    Measure(
        name=POINTS_LOST,
        summary_key="training_points_lost",
        total_title="Points lost",
        total_style="{:,.0f}",
        comparison_title="Points lost in training",
        on_each_step=True,
    ),
)
