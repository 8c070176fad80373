"""Driving adds these measures to the tables. Any environment with the same keys in its `info` gets them too."""

from adapmen_ray.registry import Measure

MEASURES = (
    Measure(
        name="off_road",
        summary_key="training_off_road",
        total_title="Of those, ended off the road",
        total_style="{:,}",
        score_title="Ended off the road",
        comparison_title="Off the road in training",
    ),
    Measure(
        name="collided",
        summary_key="training_collisions",
        total_title="Of those, had a collision",
        total_style="{:,}",
        score_title="Had a collision",
        comparison_title="Collisions in training",
    ),
)
