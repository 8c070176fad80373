"""A run folder keeps the expert's test episodes, so that `resume` and `evaluate` need not pay for them again."""

import contextlib
import hashlib
import importlib.metadata
import importlib.util
import io
import logging
import os
import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

from gymnasium import spaces

from adapmen_ray import migrations
from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.envs.tasks import Split
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.worker_group import Progress, WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.recipe import Request
from adapmen_ray.runs.files import DamagedFileError, open_record, write_record
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings.schema import OBJECT_MARK, ExpertChoice
from adapmen_ray.settings.secrets import without_secrets
from adapmen_ray.settings.sources import with_values
from adapmen_ray.spaces.description import describe

logger = logging.getLogger(__name__)

_FORMAT = ("adapmen-expert-test", 3)
Played = dict[str, list[Episode]]


class ExpertTest:
    """This holds the episodes that can be reused, and counts all the queries that tests and clips have taken."""

    def __init__(self, job: Job, file: Path | None, split: Split, episodes: int, replay: bool = False) -> None:
        """Take the fingerprint now, since the user may edit their files while the run trains."""
        self._file, self._fingerprint = file, fingerprint_of(job) if file and job.settings.eval.expert else None
        self._split, self.episodes = split, episodes if job.expert and job.settings.eval.expert else 0
        self._stored_fingerprint, self._stored, self.queries = _read(file) if file else (None, [], 0)
        is_current = self._fingerprint is not None and self._fingerprint == self._stored_fingerprint and not replay
        self.reusable, self._is_checked = self._stored[: self.episodes] if is_current else [], False

    @classmethod
    def of(cls, job: Job, folder: RunFolder | None, replay: bool = False) -> "ExpertTest":
        test = cls(job, folder.expert_test if folder else None, "test", job.settings.eval.expert_episodes, replay)
        if folder and not folder.expert_test.exists():
            with contextlib.suppress(AdapMenError, TypeError, ValueError):
                test.queries = int((folder.read_summary() or {}).get("expert_test_queries", 0))
        return test

    def play(
        self, workers: WorkerGroup, student: ObjectHandle[PolicySnapshot] | None, count: int, progress: Progress | None
    ) -> Played:
        """Let the student play `count` episodes, and the expert those of its own among them that it has yet to play."""
        if self.reusable and not self._is_checked:
            self._check(workers)
        self._is_checked, wanted = True, min(self.episodes, count)
        played = workers.play(student, self._split, count, progress, range(len(self.reusable), wanted))
        if new := played["expert"]:
            self.queries += sum(episode.length + episode.idle_queries for episode in new)
            self.reusable = self._stored = self.reusable[: wanted - len(new)] + new
            self._stored_fingerprint = self._fingerprint
        return played | {"expert": self.reusable[:wanted]}

    def _check(self, workers: WorkerGroup) -> None:
        """Ask the expert again, since no fingerprint covers every file that it or the environment may read."""
        if workers.ask(RolloutWorker.expert_repeats, self._split, self.reusable):
            logger.info(
                "The expert's stored %s episodes (%d) are reused, since its files and settings are unchanged and it "
                "gave the same answers when asked again. --replay-expert plays them all again.",
                *(self._split, len(self.reusable)),
            )
        else:
            logger.info("The expert no longer gives its stored %s episodes, so it plays them again.", self._split)
            self.reusable = []

    def save(self) -> None:
        if self._file and os.access(self._file.parent, os.W_OK):  # `evaluate` may be given a read-only run.
            episodes = [vars(episode) for episode in self._stored]
            write_record(
                self._file, _FORMAT, queries=self.queries, fingerprint=self._stored_fingerprint, episodes=episodes
            )


def _read(file: Path) -> tuple[str | None, list[Episode], int]:
    if not file.exists():
        return None, [], 0
    try:
        with open_record(file, _FORMAT) as record:
            episodes = [Episode(**migrations.episode(each)) for each in record["episodes"]]
            return record["fingerprint"], episodes, int(record["queries"])
    except DamagedFileError:
        logger.warning("The record of the expert's test in %s is damaged, so that test is played again.", file)
        return None, [], 0


class _StablePickler(pickle.Pickler):
    """This turns a loaded model into the same bytes in every process. They are only hashed, and never read back."""

    def reducer_override(self, value: Any) -> Any:
        return (str, (repr(describe(value)),)) if isinstance(value, spaces.Space) else NotImplemented


def fingerprint_of(job: Job) -> str | None:
    """Hash all that the expert's test episodes are known to depend on, or return None if that cannot be done."""
    settings = with_values(job.settings, {"method": "adapmen", "student.module": None})
    if job.expert is None or settings.env.startswith(OBJECT_MARK) or settings.expert.startswith(OBJECT_MARK):
        return None
    if settings.expert_is_remote:  # The server may have other weights by now.
        return None
    # Neither the method, nor the student's network, nor a Q for the gate has a part in those episodes.
    job = Job(Request(settings, frozenset()), job.task, replace(job.expert, q=None))
    chosen = without_secrets(settings.model_dump(include=ExpertChoice.model_fields.keys() - {"seed", "expert_q"}))
    chosen |= settings.model_dump(include={"terminated_means", "curriculum_step"}, exclude_none=True)
    limits = settings.eval.max_steps, settings.envs_per_actor, getattr(job.task.source, "max_episode_steps", None)
    pickler = _StablePickler(stream := io.BytesIO())
    pickler.fast = True  # Otherwise the bytes would depend on which objects happen to be shared.
    try:
        code = job.code
        files = sorted((path.name, content) for path, content in (code.files | code.data).items())
        installed = [_installed(module) for module in job.modules]
        pickler.dump((chosen, limits, getattr(job.task.source, "kwargs", None), files, installed))
        pickler.dump(job.expert)
    except Exception:  # Whatever cannot be hashed may have changed.
        return None
    return hashlib.sha256(stream.getbuffer()).hexdigest()


def _installed(module: str) -> tuple[str | None, bytes | None]:
    """Return the version of a module's package and the module's own source, where they can be found."""
    package, *inner = module.split(".")
    version = source = None
    with contextlib.suppress(ImportError, ValueError):
        version = importlib.metadata.version(package)
    with contextlib.suppress(ImportError, ValueError, OSError):
        if not module.endswith(".py") and (spec := importlib.util.find_spec(package)) and spec.origin:
            file = Path(spec.origin).parent.joinpath(*inner).with_suffix(".py") if inner else Path(spec.origin)
            source = file.read_bytes()
    return version, source
