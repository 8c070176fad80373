"""A script plays the operator. It is the shipped MetaDrive expert, made late, unsteady and absent-minded."""

import asyncio
from collections import Counter, deque
from typing import Any

import aiohttp
import numpy as np

from adapmen_ray.envs.lookup import find_task
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.plugins.metadrive.env import MetaDriveEnv
from adapmen_ray.settings.schema import ExpertChoice

DELAY_FRAMES = 2  # 200 ms.
NOISE = 0.05
LAPSE_CHANCE, LAPSE_FRAMES = 0.005, 8  # In a lapse, its hands stay where they are.
TAKE_OVER_AT, LET_GO_AT, FEWEST_FRAMES = 0.3, 0.15, 5  # By the distance between its action and the student's.


class ScriptedOperator:
    def __init__(self, seed: int) -> None:
        env, choice = MetaDriveEnv(), ExpertChoice(env="AdapMen/MetaDrive-v0", expert="metadrive")
        self._expert = find_expert(choice).load(find_task(choice.env, {}), env)
        self._generator = np.random.default_rng(seed)
        self.look_afresh()

    def look_afresh(self) -> None:
        self._seen = deque[tuple[Any, Any]](maxlen=DELAY_FRAMES + 1)
        self._hands, self._lapse_left, self._frames_in_control = np.zeros(2), 0, 0

    def react(self, observation: Any, students_action: Any = None, only_watches: bool = False) -> list[float] | None:
        self._seen.append((observation, students_action))
        observation, students_action = self._seen[0]
        self._lapse_left = self._lapse_left - 1 if self._lapse_left else LAPSE_FRAMES * self._lapses()
        if not self._lapse_left:
            wanted = self._expert.act(np.array([observation], np.float32))[0]
            self._hands = np.clip(wanted + self._generator.normal(0, NOISE, 2), -1, 1)
            distance = 0 if students_action is None else np.linalg.norm(wanted - students_action)
            held = self._frames_in_control
            keeps = distance > LET_GO_AT or held < FEWEST_FRAMES if held else distance > TAKE_OVER_AT
            self._frames_in_control = (held + 1) * bool(keeps)
        return None if only_watches and not self._frames_in_control else self._hands.tolist()

    def _lapses(self) -> bool:
        return bool(self._generator.random() < LAPSE_CHANCE)

    def teach(self, link: str) -> dict[str, Any]:
        """Answer frames as fast as they come, since the delay is counted in frames. Return counts of what was seen."""
        return asyncio.run(self._teach(link.replace("/?", "/socket?observations&")))

    async def _teach(self, address: str) -> dict[str, Any]:
        frames, calls, queues, is_paused = Counter[int](), Counter[int](), [], True
        async with aiohttp.ClientSession() as session, session.ws_connect(address) as socket:
            async for packet in socket:
                message = packet.json()
                if message["type"] == "status":
                    if message["finished"]:
                        break
                    is_paused, waiting = bool(message["paused"]), len(message["queue"])
                    if is_paused:
                        await socket.send_json({"type": "resume"})
                elif message["type"] == "frame" and not is_paused:
                    if message["new"]:
                        self.look_afresh()
                        calls[message["actor"]] += 1
                    frames[message["actor"]] += 1
                    queues.append(waiting)
                    students_action = (message["last"] or {}).get("student")
                    action = self.react(message["observation"], students_action, message["mode"] == "watch")
                    await asyncio.sleep(0.005)  # Keeps under the console's limit on messages.
                    await socket.send_json({"type": "act", "frame": message["id"], "action": action})
        return {"frames": dict(frames), "calls": dict(calls), "mean_queue": float(np.mean(queues))}
