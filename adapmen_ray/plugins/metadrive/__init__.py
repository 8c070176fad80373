"""This package provides the paper's driving task, on the MetaDrive simulator."""

import gymnasium

METADRIVE_ID = "AdapMen/MetaDrive-v0"
METADRIVE_HORIZON = 1000
SCENARIOS = {"train": range(100), "validation": range(100, 200), "test": range(200, 300)}


def register() -> None:
    if METADRIVE_ID not in gymnasium.registry:
        gymnasium.register(METADRIVE_ID, f"{__name__}.env:MetaDriveEnv", max_episode_steps=METADRIVE_HORIZON)
