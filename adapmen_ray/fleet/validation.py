"""The learning curve: the student alone on validation episodes, beside training."""

from typing import Any

from adapmen_ray.core.messages import Broadcast
from adapmen_ray.envs.evaluation import score
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.hosts import Call, Host
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.settings.schema import Settings


class Validation:
    def __init__(self, settings: Settings, host: Host) -> None:
        self._settings, self._host = settings, host
        self._running: dict[Call, dict[str, int]] = {}
        self.points: list[dict[str, Any]] = []

    def after_round(self, steps_before: int, figures: dict[str, Any], student: Parcel[Broadcast]) -> None:
        evaluation, budget = self._settings.eval, self._settings.steps
        if figures["env_steps"] * evaluation.points // budget > steps_before * evaluation.points // budget:
            call = self._host.call("evaluate", student, False, "validation", range(evaluation.point_episodes))
            self._running[call] = {name: figures[name] for name in ("round", "env_steps", "labels")}
        self._collect(hosts.finished(self._running, timeout=0))

    def wait(self) -> None:
        self._collect(list(self._running))

    def _collect(self, calls: list[Call]) -> None:
        self.points += [self._running.pop(call) | score(call.result()["student"]) for call in calls]
