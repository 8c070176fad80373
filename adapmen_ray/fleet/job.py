"""All that an actor needs to know to set itself up."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from adapmen_ray.envs.tasks import Task
from adapmen_ray.experts.fitting.transitions import Transitions
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.fleet import shipping
from adapmen_ray.settings.schema import OBJECT_MARK, Settings
from adapmen_ray.students.architecture import StudentModel


@dataclass(frozen=True)
class Job:
    """A run's settings, with what they name already found."""

    settings: Settings
    task: Task
    expert: ExpertSource | None  # None where no program can play as the expert.
    recording: Transitions | None = None  # It takes the place of rollouts.
    first_student: StudentModel | None = None  # From `student.init`.

    @cached_property
    def code(self) -> shipping.UserCode:
        settings, env = self.settings, getattr(self.task.source, "entry_point", self.task.source)
        experts = (self.expert.expert, self.expert.q) if self.expert else ()
        sources = (settings.env, env, settings.method, settings.student.module, *experts)
        return shipping.gather(filter(None, map(_module_of, sources)), settings.files)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "code"}  # That travels by itself.

    def with_seed(self, seed: int) -> "Job":
        return replace(self, settings=self.settings.model_copy(update={"seed": seed}))


def _module_of(source: Any) -> str | None:
    return source.rpartition(":")[0] if isinstance(source, str) else getattr(source, "__module__", None)


def object_name(value: Any) -> str:
    return OBJECT_MARK + getattr(value, "__name__", type(value).__name__)
