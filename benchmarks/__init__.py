"""Measure speed and memory, each against a peer in the same run. docs/results.md has the figures."""
