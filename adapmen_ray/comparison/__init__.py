"""Methods × seeds: planning the runs, running them with Tune, and summing them up."""
