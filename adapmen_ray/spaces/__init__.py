"""Observations as arrays, and the action head of each kind of action space."""
