"""Present the person as an expert that an actor can query."""

import base64
import io
import uuid
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.envs.tasks import Env, draw_without_a_screen
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.plugins.human.protocol import Instructions, Mode, Query
from adapmen_ray.plugins.human.server import Console
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import OBSERVATION, Layout

_LONGEST_SIDE = 720
_PIXEL_ART_SIDE = 256  # JPEG would smear the few pixels of an Atari ball.


class NoAnswerYet(AdapMenError):
    """The person has not answered, so the step was not taken. Asking again goes on waiting for the same frame."""


class Person:
    """A Person sends one actor's queries to the console, and brings back the answers."""

    def __init__(self, console: Actor[Console], actor: int) -> None:
        self._console, self._actor = console, actor
        self.mode: Mode = "steer"
        self.urgency = 0.0
        self.instructions = Instructions()
        self.held = 0  # Labels that a discard would drop.
        self.seconds = 0.0
        self.is_touching = True
        self.is_engaged = False  # From a query until the actor takes a step without one.
        self._query: Query | None = None
        self._was_asked = self._practising = False

    def start_episode(self, index: int, env: Env) -> None:
        self._env, self._query = env, None
        self._layout, self._head = Layout(env.observation_space), head_for(env.action_space)
        self._step = 0
        self._last_step: dict[str, Any] | None = None
        self._is_new = True  # The page gives the person a moment to take in a scene that they have not followed.

    def act(self, observations: Any) -> np.ndarray:
        actions = self.ask(observations, self.mode)
        assert actions is not None
        return actions

    def ask(self, observations: Any, mode: Mode) -> np.ndarray | None:
        """Return the person's action as a batch of one, or None if they only watch."""
        if self._query is None:
            frame = {"image": _picture_of(self._env), "step": self._step, "new": self._is_new, "last": self._last_step}
            if not self._layout.images:
                frame["observation"] = self._layout.encode(observations)[OBSERVATION][0].tolist()
            self._query = Query(self._actor, uuid.uuid4().hex, mode, 0, frame)
        self.is_engaged = True
        query = replace(self._query, mode=mode, urgency=self.urgency)
        answer, instructions = self._console.call(Console.ask, query, self.held).result()
        self._note(instructions)
        if answer is None:
            raise NoAnswerYet("The person has not answered.")
        self.seconds, self.is_touching = self.seconds + answer.seconds, answer.touched
        self._was_asked, self._query = True, None
        if answer.action is None:
            return None
        return np.array(answer.action, self._head.dtype).reshape(1, *self._head.shape)

    @property
    def is_awaited(self) -> bool:
        """Say whether a frame that is not practice has been asked about, and its answer has not been fetched."""
        return self._query is not None and not self._practising

    def stop(self) -> None:
        self._console.call(Console.stop).result()

    def check_in(self) -> None:
        self._note(self._console.call(Console.check_in, self._actor, self.held).result())

    def _note(self, instructions: Instructions) -> None:
        self.instructions = replace(instructions, discards=self.instructions.discards + instructions.discards)

    def report_discard(self, labels: int) -> None:
        self.instructions = replace(self.instructions, discards=0)
        self._console.call(Console.publish, {"discarded": [uuid.uuid4().hex, labels]}).result()

    def after_step(self, shown: dict[str, Any] | None) -> None:
        """Note that a step was taken. `shown` goes to the page with the next frame, or is None if the episode ended."""
        if self.is_engaged and not self._was_asked:
            self._console.call(Console.release, self._actor).result()
            self.is_engaged = False
        if shown is not None:
            self._step, self._is_new = self._step + 1, not self._was_asked
            self._last_step = shown if self._was_asked else None
        self._was_asked, self._query = False, None

    def practise(self, envs: EnvBatch) -> bool:
        """Take a step of practice if the person wants one, and say whether it did. Practice has its own episode."""
        if self.instructions.practice != self._practising:
            self._practising = self.instructions.practice
            envs.restart()
        if not self._practising:
            return False
        actions = self.ask(envs.observations, "practice")
        assert actions is not None
        envs.step(actions)
        self.after_step(None if envs.finished else {"person": actions[0].ravel().tolist(), "takeover": True})
        if envs.finished:
            envs.finished, self._practising = [], False
            self.instructions = replace(self.instructions, practice=False)
            self._console.call(Console.end_practice).result()
        return True


def _picture_of(env: Env) -> str:
    """Render the environment for the person, and return the picture as a data URL."""
    draw_without_a_screen()
    picture = Image.fromarray(np.asarray(getattr(env.unwrapped, "console_view", env.render)(), np.uint8)).convert("RGB")
    picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), Image.Resampling.BOX)
    kind, file = "png" if max(picture.size) <= _PIXEL_ART_SIDE else "jpeg", io.BytesIO()
    picture.save(file, kind, quality=85, compress_level=1)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
