"""The paper's driving task."""

SCENARIOS = {"train": range(100), "validation": range(100, 200), "test": range(200, 300)}
