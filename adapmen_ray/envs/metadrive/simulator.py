"""Stock MetaDrive, set up as in the paper, headless and offline."""

import logging
from typing import Any

from adapmen_ray.envs import METADRIVE_HORIZON
from adapmen_ray.envs.metadrive import SCENARIOS
from adapmen_ray.errors import AdapMenError

try:
    from metadrive.engine.base_engine import BaseEngine
    from metadrive.envs.safe_metadrive_env import SafeMetaDriveEnv
except ImportError as error:
    remedy = (
        "Run: sudo apt-get install libgl1 libglib2.0-0"
        if ".so" in str(error)
        else "Install it on Python 3.10 or 3.11: pip install metadrive-simulator==0.4.3"
    )
    raise AdapMenError(f"MetaDrive cannot be imported ({error}). {remedy}") from error

PAPER_CONFIG = {
    "map": 4,
    "horizon": METADRIVE_HORIZON,
    "start_seed": 0,
    "num_scenarios": SCENARIOS["test"].stop,
    "out_of_road_penalty": 1.0,
    "crash_vehicle_penalty": 1.0,
    "crash_object_penalty": 1.0,
    # Recycled vehicles carry state from one episode into the next.
    "force_destroy": True,
    "log_level": logging.ERROR,
}


class StockSimulator(SafeMetaDriveEnv):
    def __init__(self) -> None:
        super().__init__(dict(PAPER_CONFIG))

    def lazy_init(self) -> None:
        # The engine would download 3D assets, which neither headless runs nor the top-down view read.
        download = BaseEngine.__dict__["try_pull_asset"]
        BaseEngine.try_pull_asset = staticmethod(lambda: None)
        try:
            super().lazy_init()
        finally:
            BaseEngine.try_pull_asset = download

    def _is_out_of_road(self, vehicle: Any) -> bool:
        return bool(vehicle.out_of_route)
