"""This module sets up stock MetaDrive as in the paper, so that it needs neither a screen nor a network."""

import logging
from typing import Any

from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.plugins.metadrive import METADRIVE_HORIZON, SCENARIOS
from adapmen_ray.plugins.metadrive.importing import without_heavy_libraries

try:
    with without_heavy_libraries():
        from direct.task import Task
        from metadrive.engine.base_engine import BaseEngine
        from metadrive.envs.safe_metadrive_env import SafeMetaDriveEnv
        from metadrive.policy.idm_policy import IDMPolicy
except ImportError as error:
    remedy = (
        "Run: sudo apt-get install libgl1 libglib2.0-0"
        if ".so" in str(error)
        else "Install it on Python 3.10 or 3.11: pip install metadrive-simulator==0.4.3"
    )
    raise AdapMenError(f"MetaDrive cannot be imported ({error}). {remedy}") from error

# Panda3D would take over SIGINT on every frame. That fails in another thread, as under a Tune function.
Task.signal = None

PENALTY = 1.0
PAPER_CONFIG = {
    "map": 4,
    "horizon": METADRIVE_HORIZON,
    "start_seed": 0,
    "num_scenarios": SCENARIOS["test"].stop,
    "out_of_road_penalty": PENALTY,
    "crash_vehicle_penalty": PENALTY,
    "crash_object_penalty": PENALTY,
    # Recycled vehicles carry state from one episode into the next.
    "force_destroy": True,
    "log_level": logging.ERROR,
}
_FIXED_OPTIONS = ("start_seed", "num_scenarios", "horizon", "use_render", "image_observation")


def check_options(options: dict[str, Any]) -> None:
    known = SafeMetaDriveEnv.default_config(SafeMetaDriveEnv.__new__(SafeMetaDriveEnv)).keys()
    for name in options:
        if name in _FIXED_OPTIONS:
            raise AdapMenError(f"This task sets MetaDrive's {name} itself. Drop env_kwargs.{name}.")
        if name not in known:
            raise AdapMenError(f"MetaDrive has no option '{name}'.{suggestion(name, known)} Check env_kwargs.")


class StockSimulator(SafeMetaDriveEnv):
    """This is MetaDrive's own simulator, and the reference against which the fast one is checked."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(PAPER_CONFIG | options)

    def lazy_init(self) -> None:
        # The engine would download 3D assets, which neither headless runs nor the top-down view read.
        download = BaseEngine.__dict__["try_pull_asset"]
        BaseEngine.try_pull_asset = staticmethod(lambda: None)
        try:
            super().lazy_init()
        finally:
            BaseEngine.try_pull_asset = download

    def idm_driver(self) -> Any:
        """Return a driver for our car in this episode. Its `act()` returns an action, and does not execute it."""
        return IDMPolicy(self.agent, self.current_seed)

    def _is_out_of_road(self, vehicle: Any) -> bool:
        return bool(vehicle.out_of_route)
