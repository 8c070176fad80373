"""A job is all that an actor needs to know to set itself up."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from adapmen_ray.core.method import Method
from adapmen_ray.datasets.sources import Recording
from adapmen_ray.envs.tasks import Task
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.findings import Finding
from adapmen_ray.fleet import shipping
from adapmen_ray.fleet.journal_place import JournalPlace
from adapmen_ray.recipe import Request
from adapmen_ray.settings.schema import OBJECT_MARK, Settings
from adapmen_ray.settings.sources import with_values
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.verdict.requirements import DECISIVE_EPISODES


@dataclass(frozen=True)
class Job:
    """A job is a run's settings, with what they name already found."""

    request: Request
    task: Task
    expert: ExpertSource | None  # None where no program can play as the expert.
    recording: Recording | None = None  # It takes the place of rollouts, or gives a warm start.
    first_student: StudentModel | None = None  # From `student.init`.
    method: Method | None = None  # As the driver has loaded it. It stays in this process.
    journal: JournalPlace | None = None  # Where the actors keep costly answers, if there is a run folder.
    findings: tuple[Finding, ...] = ()  # Those of reading its files.

    @property
    def settings(self) -> Settings:
        return self.request.settings

    @property
    def test_episodes(self) -> int:
        """Return how many test episodes the student plays. They cost no query, so a requirement gets enough."""
        wanted = self.settings.eval
        if wanted.episodes is not None or not self.settings.require.limits:
            return wanted.expert_episodes
        return max(min(DECISIVE_EPISODES, self.task.held_out_episodes), wanted.expert_episodes)

    def at_the_experts_stage(self) -> "Job":
        """Return the job with its task at the stage of the curriculum that the settings or else the expert name."""
        if (step := self.settings.curriculum_step) is None:
            step = getattr(self.expert and self.expert.expert, "curriculum_step", None)
        request = replace(self.request, settings=with_values(self.settings, {"curriculum_step": step}))
        return replace(self, request=request, task=replace(self.task, curriculum_step=step))

    @property
    def modules(self) -> list[str]:
        """Return the files and modules that the settings name."""
        settings, env = self.settings, getattr(self.task.source, "entry_point", self.task.source)
        experts = (self.expert.expert, self.expert.q) if self.expert else ()
        sources = (settings.env, env, settings.method, settings.student.module, *experts)
        return [module for module in map(_module_of, sources) if module]

    @cached_property
    def code(self) -> shipping.UserCode:
        return shipping.gather(self.modules, self.settings.files)

    def __getstate__(self) -> dict[str, Any]:
        # The code travels by itself, and each process imports the method from it.
        return {name: value for name, value in vars(self).items() if name not in ("code", "method")}

    def changed(self, **values: Any) -> "Job":
        """Return a job with other values and the same code, which is not gathered again."""
        job = replace(self, **values)
        vars(job).update({name: value for name, value in vars(self).items() if name == "code"})
        return job

    def with_seed(self, seed: int) -> "Job":
        request = replace(
            self.request, settings=with_values(self.settings, {"seed": seed}), given=self.request.given | {"seed"}
        )
        return replace(self, request=request)


def _module_of(source: Any) -> str | None:
    return source.rpartition(":")[0] if isinstance(source, str) else getattr(source, "__module__", None)


def object_name(value: Any) -> str:
    return OBJECT_MARK + getattr(value, "__name__", type(value).__name__)
