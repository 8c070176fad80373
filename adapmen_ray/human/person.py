"""The person, as an expert that an actor can query."""

import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from adapmen_ray.core.spaces import Observations, actions_of
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.envs.tasks import Env
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.human.pictures import picture_of
from adapmen_ray.human.protocol import Mode, Orders, Question


class NoAnswerYet(AdapMenError):
    """The step has not been taken. Asking again goes on waiting for the same frame."""


class Person:
    def __init__(self, desk: Host, actor: int) -> None:
        self._desk, self._actor = desk, actor
        self.mode: Mode = "steer"
        self.urgency = 0.0
        self.orders = Orders()
        self.held = 0  # Labels that a discard would drop.
        self.seconds = 0.0
        self.is_touching = True
        self.is_engaged = False  # From a question until the actor takes a step without one.
        self._question: Question | None = None
        self._was_asked = self._practising = False

    def start_episode(self, index: int, env: Env) -> None:
        self._env, self._question = env, None
        self._observations, self._actions = Observations(env.observation_space), actions_of(env.action_space)
        self._step = 0
        self._last_step: dict[str, Any] | None = None
        self._is_new = True  # The page gives the person a moment to take in a scene that they have not followed.

    def act(self, observations: Any) -> np.ndarray:
        actions = self.ask(observations, self.mode)
        assert actions is not None
        return actions

    def ask(self, observations: Any, mode: Mode) -> np.ndarray | None:
        """A batch of one action, or None if the person only watches."""
        if self._question is None:
            frame = {"image": picture_of(self._env), "step": self._step, "new": self._is_new, "last": self._last_step}
            if not self._observations.is_image:
                frame["observation"] = self._observations.encode(observations)[0].tolist()
            self._question = Question(self._actor, uuid.uuid4().hex, mode, 0, frame)
        self.is_engaged = True
        question = replace(self._question, mode=mode, urgency=self.urgency)
        answer, orders = self._desk.call("ask", question, self.held).result()
        self._note(orders)
        if answer is None:
            raise NoAnswerYet("The person has not answered.")
        self.seconds, self.is_touching = self.seconds + answer.seconds, answer.touched
        self._was_asked, self._question = True, None
        if answer.action is None:
            return None
        return np.array(answer.action, self._actions.dtype).reshape(1, *self._actions.shape)

    def check_in(self) -> None:
        self._note(self._desk.call("check_in", self._actor, self.held).result())

    def _note(self, orders: Orders) -> None:
        self.orders = replace(orders, discards=self.orders.discards + orders.discards)

    def report_discard(self, labels: int) -> None:
        self.orders = replace(self.orders, discards=0)
        self._desk.call("publish", {"discarded": [uuid.uuid4().hex, labels]}).result()

    def after_step(self, shown: dict[str, Any] | None) -> None:
        """`shown` goes to the page with the next frame, unless the step ended the episode."""
        if self.is_engaged and not self._was_asked:
            self._desk.call("release", self._actor).result()
            self.is_engaged = False
        if shown is not None:
            self._step, self._is_new = self._step + 1, not self._was_asked
            self._last_step = shown if self._was_asked else None
        self._was_asked, self._question = False, None

    def practise(self, envs: EnvBatch) -> bool:
        """Takes one step of practice, if that is what the person wants. It has an episode of its own."""
        if self.orders.practice != self._practising:
            self._practising = self.orders.practice
            envs.restart()
        if not self._practising:
            return False
        actions = self.ask(envs.observations, "practice")
        assert actions is not None
        envs.step(actions)
        self.after_step(None if envs.finished else {"person": actions[0].ravel().tolist(), "takeover": True})
        if envs.finished:
            envs.finished, self._practising = [], False
            self.orders = replace(self.orders, practice=False)
            self._desk.call("end_practice").result()
        return True
