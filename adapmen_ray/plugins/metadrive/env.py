"""`AdapMen/MetaDrive-v0` wraps MetaDrive as a well-behaved Gymnasium environment."""

import contextlib
import copy
import logging
from importlib import metadata
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.metadrive import SCENARIOS, lane_view
from adapmen_ray.plugins.metadrive.fast import CHECKED_VERSIONS

logger = logging.getLogger(__name__)

SENSORS = spaces.Box(0, 1, (259,), np.float32)
CONTROLS = spaces.Box(-1, 1, (2,), np.float32)
_FAST_OPTIONS = {"traffic_density", "accident_prob"}  # With any other, the stock simulator runs.


class MetaDriveEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """This environment plays one of MetaDrive's scenarios in each episode.

    `reset(seed=n)` plays the n-th of `scenarios`, wrapping round. `options={"scenario": n}` names any scenario.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    # For a person at the console. MetaDrive counts steering to the left as positive, and full lock is rarely wanted.
    console_axes = ({"name": "steering", "buttons": ("right", "left"), "seconds_to_full": 1.2}, {"name": "throttle"})
    console_task = "Drive the green car along the blue dots to the end of the route. Stay on the road, and hit nothing."

    # MetaDrive has one engine per process. The environment that was reset last has the use of it.
    _engine_user: ClassVar["MetaDriveEnv | None"] = None
    _simulator: ClassVar[Any] = None
    keeps_maps: ClassVar[bool] = False  # `close` then leaves the engine for the next environment.

    def __init__(
        self,
        scenarios: str = "train",
        fast: bool = True,
        render_mode: str | None = None,
        lanes: bool = False,
        **options: Any,
    ) -> None:
        """Check the `options`, which are MetaDrive's own. With `lanes`, the observation is a `lane_view`."""
        if options:
            from adapmen_ray.plugins.metadrive.simulator import check_options

            check_options(options)
        if scenarios not in SCENARIOS:
            raise AdapMenError(f"scenarios={scenarios!r} is not a set of scenarios. Use one of {', '.join(SCENARIOS)}.")
        self._scenarios = SCENARIOS[scenarios]
        self._options = options
        self.fast = fast and options.keys() <= _FAST_OPTIONS and _fast_is_checked()
        self.render_mode = render_mode
        self._shows_lanes = lanes
        self._view: Any = None
        self.observation_space = copy.deepcopy(lane_view.SPACE if lanes else SENSORS)
        self.action_space = copy.deepcopy(CONTROLS)

    @property
    def simulator(self) -> Any:
        """Return MetaDrive's own environment, from which a privileged expert can read the true state.

        The fast simulator keeps each vehicle's pose, speed, lane and navigation up to date. It skips the rest of
        MetaDrive's bookkeeping, such as `dist_to_left_side` and `last_position`, which need `fast=False`.
        """
        if MetaDriveEnv._engine_user is not self:
            raise AdapMenError(
                "MetaDrive runs one episode per process, and this environment is not the one that was reset last. "
                "Reset it, or give each environment its own process."
            )
        return MetaDriveEnv._simulator

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        position = self.np_random.integers(len(self._scenarios)) if seed is None else seed % len(self._scenarios)
        scenario = (options or {}).get("scenario", self._scenarios[position])
        if scenario not in range(SCENARIOS["test"].stop):
            raise AdapMenError(f"There is no scenario {scenario!r}. Choose from 0 to {SCENARIOS['test'][-1]}.")
        self._take_engine()
        self._has_collided, self._view = False, None
        observation, _ = self.simulator.reset(seed=int(scenario))
        return self._shown(observation), {"scenario": int(scenario)}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.simulator.step([float(action[0]), float(action[1])])
        success = bool(info["arrive_dest"])
        outcome = {"is_success": success, "cost": float(info["cost"]), "off_road": info["out_of_road"] and not success}
        self._has_collided |= bool(info["crash_vehicle"] or info["crash_object"])
        outcome["collided"] = self._has_collided  # At any time in this episode.
        return self._shown(observation), float(reward), bool(terminated), bool(truncated), outcome

    def _shown(self, observation: Any) -> np.ndarray:
        sensed = np.array(observation, np.float32)
        if sensed.shape != SENSORS.shape:
            raise AdapMenError(
                f"Those env_kwargs give observations of shape {sensed.shape}, and this task has {SENSORS.shape}. "
                "For other sensors, make MetaDrive's own environment in a function, and give env=file.py:attr."
            )
        return lane_view.lane_view(sensed) if self._shows_lanes else sensed

    def render(self) -> Any:
        return self._top_down().draw() if self.render_mode else None

    def console_view(self) -> np.ndarray:
        return self._top_down().draw_for_a_driver()

    def _top_down(self) -> Any:
        simulator = self.simulator  # First, so that a call before `reset` does not import all of MetaDrive.
        from adapmen_ray.plugins.metadrive.top_down import TopDownView

        self._view = self._view or TopDownView(simulator)
        return self._view

    def close(self) -> None:
        if MetaDriveEnv._engine_user is self and not self.keeps_maps:
            self._close_engine()

    @staticmethod
    def _close_engine() -> None:
        MetaDriveEnv._simulator.close()
        MetaDriveEnv._engine_user = MetaDriveEnv._simulator = None

    def _take_engine(self) -> None:
        last_user = MetaDriveEnv._engine_user
        if last_user is not None and (last_user.fast, last_user._options) != (self.fast, self._options):
            self._close_engine()
        if MetaDriveEnv._simulator is None:
            from adapmen_ray.plugins.metadrive.simulator import StockSimulator

            if self.fast:
                from adapmen_ray.plugins.metadrive.fast.simulator import FastSimulator

            MetaDriveEnv._simulator = (FastSimulator if self.fast else StockSimulator)(self._options)
        MetaDriveEnv._engine_user = self


def _fast_is_checked() -> bool:
    for package, checked in CHECKED_VERSIONS.items():
        with contextlib.suppress(metadata.PackageNotFoundError):  # The first reset explains a missing package.
            if (installed := metadata.version(package)) not in checked:
                logger.warning(
                    "The fast simulator was checked on %s %s, and this is %s, so the stock one runs instead.",
                    *(package, " and ".join(checked), installed),
                )
                return False
    return True
