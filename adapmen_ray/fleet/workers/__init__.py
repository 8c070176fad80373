"""What the rollout and evaluation actors hold."""
