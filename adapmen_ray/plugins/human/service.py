"""This service makes a person the run's expert."""

from functools import partial
from pathlib import Path
from typing import Any

from adapmen_ray.core.gate import Gate
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.lookup import find_q
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.services import ExpertService
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.methods.adapmen import AdapMen
from adapmen_ray.methods.ensemble_dagger import EnsembleDAgger
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.methods.thrifty_dagger import ThriftyDAgger
from adapmen_ray.plugins.human.cadence import PersonCadence
from adapmen_ray.plugins.human.controls import controls_of
from adapmen_ray.plugins.human.gates import HelpGate, OperatorGate
from adapmen_ray.plugins.human.measures import MINUTES
from adapmen_ray.plugins.human.pacing import PersonPacing
from adapmen_ray.plugins.human.sampler import worker_for_a_person
from adapmen_ray.plugins.human.session import Session
from adapmen_ray.recipe import Request
from adapmen_ray.settings.schema import Settings


class PersonService(ExpertService):
    """The rollout actors ask one console."""

    needs_attendance = True
    _has_rounds = True  # A run that is resumed only for its test shows no progress.

    @classmethod
    def pacing_for(cls, settings: Settings) -> Pacing:
        return PersonPacing(settings)

    @classmethod
    def plan(cls, request: Request, task: Task, expert: Any) -> Job:
        settings = request.settings
        if settings.chooses_queries or settings.expert_actors:
            raise AdapMenError(
                "A person cannot answer single steps, or join a pool. Drop query_budget, ask and expert_actors. "
                "label_budget limits their work."
            )
        find_q(settings)
        return Job(request, task, None)

    @classmethod
    def stand_in_gate(cls, settings: Settings) -> type[Gate] | None:
        return {"hg-dagger": OperatorGate, "thrifty-dagger": HelpGate}.get(settings.method)

    def __init__(self, job: Job, placement: Placement) -> None:
        super().__init__(job, placement)
        self.session = Session(job.settings.human.port, job.settings.actors)
        self.cadence = PersonCadence
        self.actors = [self.session.console]
        self.make_worker = partial(worker_for_a_person, self.session.console, find_q(job.settings))

    def open(self, workers: WorkerGroup, settings: Settings) -> None:
        method = method_for(settings)
        about = settings.model_dump(include={"env", "method", "steps", "label_budget"}) | {
            "has_student": True,
            "shows_gap": isinstance(method, AdapMen | ThriftyDAgger | EnsembleDAgger),
            "has_queue": isinstance(method, ThriftyDAgger),
        }
        self.session.open(workers.ask(RolloutWorker.inspect, controls_of), about)

    def show_progress(self, metrics: dict[str, Any], points: list[dict[str, Any]]) -> None:
        self._has_rounds = metrics["round"] > 0
        self.session.show_progress(metrics, points)

    def finish(self, report: Path | None) -> None:
        if not self._has_rounds:
            self.session.finish(nothing := "The session ended before its first step, so there is no student to test.")
            raise AdapMenError(f"{nothing} Run the command again to teach one.")
        self._report = report
        self.session.finish()

    def amend(self, summary: dict[str, Any]) -> dict[str, Any]:
        student = summary["student"]
        result = f"The student learnt from {summary['labels']:,} of your actions."
        if student["episodes"]:
            result += f" Alone, its mean score in the test was {student['return']:,.1f}."
        self.session.finish(f"{result} The report follows in {self._report}" if self._report else result)
        return {MINUTES: 0} | summary
