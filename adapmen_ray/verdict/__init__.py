"""This package judges test episodes: how the student compares with the expert, and whether it is good enough."""
