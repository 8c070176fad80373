"""Play one test episode again, and film it."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from adapmen_ray import findings
from adapmen_ray.core.messages import Episode
from adapmen_ray.envs import evaluation
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, draw_without_a_screen, time_limit
from adapmen_ray.errors import account_of
from adapmen_ray.fleet.workers.clip import Clip
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.policy import Policy

_MOST_FRAMES = 1000  # Of a longer episode, only every second or third step is filmed, and so on.
_MARK = b'<x:xmpmeta xmlns:x="adobe:ns:meta/" x:xmptk="adapmen replay"/>'


def is_replay(path: Path) -> bool:
    with Image.open(path, formats=["WEBP"]) as clip:
        return clip.info.get("xmp") == _MARK


class ReplayWorker(EvaluationWorker):
    """This plays with the student, or with the expert if it is given no student."""

    def replay(self, student: StudentModel | None, index: int, length: int | None) -> tuple[Episode, bytes | None]:
        """Return that test episode, and its clip if the environment can draw. `length` is the one it had before."""
        act, max_steps = Policy.of(student).act if student else None, self._settings.eval.max_steps
        if (env := self._drawing_env(index)) is None:
            block = range(index - index % self.episodes_at_once(), index + 1)
            return self._play(act, "test", block, max_steps)[0][-1], None
        film, steps = Clip(env.metadata.get("render_fps") or 20), 0
        stride = math.ceil((length or time_limit(env) or _MOST_FRAMES) / _MOST_FRAMES)

        def add_frame() -> None:
            film.add_frame(np.asarray(env.render()), not student, "student" if student else "expert", ["step ", steps])

        def filmed(observations: Any, masks: np.ndarray | None) -> np.ndarray:
            nonlocal steps
            if steps % stride == 0 and len(film) < _MOST_FRAMES:
                add_frame()
            steps += 1
            return (act or self.expert.act)(observations, masks)

        start = self._start_held_out(env, "test", index, with_expert=student is None)
        episode = evaluation.play(
            env, start, filmed, max_steps, None if student else self.expert, self._settings.terminated_means
        )
        add_frame()
        return episode, film.webp(_MARK)

    def _drawing_env(self, index: int) -> Env | None:
        """Return a copy of the environment that has shown that it can draw, or None."""
        if isinstance(self._env, Simulator) or "rgb_array" not in self._env.metadata.get("render_modes", ()):
            return None
        draw_without_a_screen()
        try:
            env = self._make_env(render_mode="rgb_array")
            self._start_held_out(env, "test", index, with_expert=False)
            Clip(1).add(np.asarray(env.render()), takeover=False)
        except Exception as error:
            findings.warn("no-clip", f"The replay has no clip, because rendering failed. {account_of(error)}")
            return None
        return env
