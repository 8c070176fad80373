"""These classes run inside the rollout actors and the evaluation actor."""
