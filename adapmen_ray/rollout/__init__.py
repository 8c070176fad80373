"""The rollout is the one loop of gated steps. Samplers wrap it, and turn its steps into batches. No part starts Ray."""
