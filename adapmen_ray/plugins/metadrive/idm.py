"""The expert `metadrive-idm` is MetaDrive's rule-based driver. It reads the simulator, keeps state and has no Q."""

from typing import Any

import numpy as np

from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.metadrive import METADRIVE_ID


class IDMExpert:
    """This expert drives our car by the intelligent driver model (IDM)."""

    def start_episode(self, index: int, env: Any) -> None:
        simulator = getattr(env.unwrapped, "simulator", None)
        if simulator is None:
            raise AdapMenError(f"The expert metadrive-idm only drives MetaDrive. Set env={METADRIVE_ID}.")
        self._driver = simulator.idm_driver()

    def act(self, observations: np.ndarray) -> np.ndarray:
        return np.array([self._driver.act()])
