"""`expert_actors`: one pool of experts for all rollout actors."""
