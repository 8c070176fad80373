"""MetaDrive and any Gymnasium id, behind one batched interface."""

import gymnasium

METADRIVE_ID = "AdapMen/MetaDrive-v0"
METADRIVE_HORIZON = 1000


def register() -> None:
    if METADRIVE_ID not in gymnasium.registry:
        gymnasium.register(
            METADRIVE_ID, "adapmen_ray.envs.metadrive.env:MetaDriveEnv", max_episode_steps=METADRIVE_HORIZON
        )
