"""Give ale-py's vector environment the preprocessing and the `info` of our single one."""

from typing import Any

import numpy as np
from ale_py.vector_env import AtariVectorEnv

from adapmen_ray.plugins.atari import FRAME_SIDE, FRAME_SKIP, MAX_FRAMES, STACK, STICKY
from adapmen_ray.registry import LIVES_LOST, POINTS_LOST


class VectorGame(AtariVectorEnv):
    """A VectorGame steps several copies of one game together."""

    def __init__(self, game: str, count: int, options: dict[str, Any]) -> None:
        super().__init__(
            game,
            count,
            num_threads=1,  # An actor has one CPU.
            img_height=FRAME_SIDE,
            img_width=FRAME_SIDE,
            stack_num=STACK,
            frameskip=FRAME_SKIP,
            noop_max=0,
            use_fire_reset=False,
            reward_clipping=False,
            **{"repeat_action_probability": STICKY, "max_num_frames_per_episode": MAX_FRAMES, **options},
        )

    def reset(self, **arguments: Any) -> Any:
        start: Any = super().reset(**arguments)
        self._lives = np.array(start[1]["lives"])
        return start

    def step(self, actions: Any) -> Any:
        frames, points, terminated, truncated, info = super().step(actions)
        before, self._lives = self._lives, np.array(info["lives"])
        lost = {LIVES_LOST: np.maximum(before - self._lives, 0), POINTS_LOST: np.maximum(-points, 0)}
        return frames, points, terminated, truncated, info | lost
