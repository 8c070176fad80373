"""These modules plan a comparison of methods over seeds, run it with Tune, and sum it up."""
