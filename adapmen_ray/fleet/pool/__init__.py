"""A pool of expert actors answers the queries of all rollout actors."""
