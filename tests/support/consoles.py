"""A run that waits for a person, an environment that tells them what to press, and a script at the console."""

import asyncio
import contextlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import gymnasium
import numpy as np
from gymnasium import spaces
from toys import settings_of

from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.plugins.human.server import Console


class Cue(gymnasium.Env):
    """Black asks for action 0 and white for action 1. The observation is the cue and the step."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, length=40, breaks_at=None, render_mode=None):
        self.observation_space, self.action_space = spaces.Box(0, length, (2,)), spaces.Discrete(2)
        self._length, self._breaks_at, self.render_mode = length, breaks_at, render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._step = 0
        return self._observe(), {}

    def step(self, action):
        reward, self._step = float(action == self._cue), self._step + 1
        if self._step == self._breaks_at:
            raise RuntimeError("The rig broke.")
        return self._observe(), reward, False, self._step == self._length, {}

    def _observe(self):
        self._cue = self.np_random.integers(2)
        return np.array([self._cue, self._step], np.float32)

    def render(self):
        return np.full((32, 32, 3), 255 * self._cue, np.uint8)


gymnasium.register("Cue-v0", Cue)


class Run:
    def __init__(self, out, resumed=None, is_driven=True, **values):
        quick = {
            "env": "consoles:Cue-v0",
            "expert": "human",
            "method": "bc",
            "actors": 0,
            "learner.updates": 2,
            "round_steps": 10,
        }
        self.training = Training(make_job(resumed or settings_of(**quick | values)), out, resume=bool(resumed))
        self._console = self.training._service.session.console
        self.link = self._console.call(Console.link).result()
        self._pool = ThreadPoolExecutor(1)
        self._summary = self._pool.submit(self._train) if is_driven else None

    def _train(self):
        while not self.training.done:
            self.training.run_round()
        return self.training.finish()

    def summary(self):
        return self._summary.result(60)

    def close(self):
        self.training._schedule._advance = lambda: 1 / 0  # Ends a run that still waits.
        self._pool.shutdown()
        self.training.close()


def running(out, **values):
    return contextlib.closing(Run(out, **values))


class Client:
    def __init__(self, link, **options):
        self._loop = asyncio.new_event_loop()
        self.status, self.frame, self.closed = None, None, None
        self._loop.run_until_complete(self._connect(link.replace("/?", "/socket?observations&"), options))

    async def _connect(self, address, options):
        self._session = aiohttp.ClientSession()
        try:
            self._socket = await self._session.ws_connect(address, **options)
        except aiohttp.WSServerHandshakeError as refusal:
            self.closed = refusal.status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._loop.run_until_complete(self._session.close())
        self._loop.close()

    def send(self, kind, **fields):
        self.send_raw(json.dumps({"type": kind, **fields}))

    def send_raw(self, data):
        send = self._socket.send_str if isinstance(data, str) else self._socket.send_bytes
        self._loop.run_until_complete(send(data))

    def read_until(self, condition):
        while not condition():
            assert self.closed is None, self.closed
            packet = self._loop.run_until_complete(self._socket.receive(60))
            if packet.type != aiohttp.WSMsgType.TEXT:
                self.closed = self._socket.close_code
            elif (message := packet.json())["type"] == "frame":
                self.frame = message
            elif message["type"] == "status":
                self.status = message

    def next_frame(self):
        """Goes on from any pause. None once the run has finished."""
        while True:
            self.read_until(lambda: self.status and (self.frame or self.status["paused"] or self.status["finished"]))
            if self.status["finished"] or not self.status["paused"]:
                return None if self.status["finished"] else self.frame
            self.send("resume")
            self.read_until(lambda: not self.status["paused"])
            self.frame = None

    def act(self, action, **more):
        frame, self.frame = self.frame, None
        time.sleep(0.006)  # The server ends a connection that sends too many messages a second.
        self.send("act", frame=frame["id"], action=action, **more)

    def play(self, steps=10**6, policy=lambda frame: int(frame["observation"][0])):
        frames = []
        while len(frames) < steps and (frame := self.next_frame()):
            frames.append(frame)
            self.act(policy(frame))
        return frames
