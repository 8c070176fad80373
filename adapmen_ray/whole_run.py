"""Train a student from start to end. `adapmen_ray.train` and the commands `train` and `resume` all come here."""

import contextlib
import gc
import importlib
import logging
import os
import shlex
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from adapmen_ray import display
from adapmen_ray.collector import making_lasting_objects
from adapmen_ray.envs.objects import task_of
from adapmen_ray.envs.simulators import is_batched
from adapmen_ray.findings import Findings
from adapmen_ray.fleet.job import Job, object_name
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.time_left import TimeLeft
from adapmen_ray.fleet.training import Training
from adapmen_ray.local_ray import ray_for
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.runs.files import file_name_for
from adapmen_ray.runs.reserved_paths import keep_out_of_runs
from adapmen_ray.runs.student_file import load_student
from adapmen_ray.runs.writer import FolderTakenError, check_vacant, numbered_paths
from adapmen_ray.settings.schema import OBJECT_MARK
from adapmen_ray.settings.sources import merge, validate
from adapmen_ray.students.student import Student

logger = logging.getLogger(__name__)

_NEEDED_LATER = (
    "adapmen_ray.runs.report",
    "matplotlib.backends.backend_svg",
    "pyarrow.dataset",
    "tensorboard.summary.writer.event_file_writer",
)
_WITH_ONE_COPY = {"eval": {"points": 0, "clip": False}}  # The learning curve and the clip would need a second one.


@dataclass(frozen=True)
class Run:
    """A Run is a finished run: its student, what its summary.json holds, and its folder."""

    student: Student = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    folder: Path


def train(env: Any, expert: Any, out: str | os.PathLike[str] | None = None, **settings: Any) -> Run:
    """Train a student to the end, test it, and write its run folder, which is by default a new one under runs/.

    `env` is a name as after `env=`, a class or function that takes `env_kwargs`, or a live environment or batched
    simulator, which is used in this process and left open. `expert` is a name as after `expert=`, a function, an
    object, a class or a model, or None with `method="bc"` and `data`. The settings are those of `adapmen train`, as in
    `learner={"lr": 1e-3}` or `**{"learner.lr": 1e-3}`. Ctrl-C stores the answers so far, for `adapmen resume`.
    """
    values = merge(_WITH_ONE_COPY if isinstance(env, gymnasium.Env) and not is_batched(env) else {}, settings)
    named = {key: _name_of(value) for key, value in (("env", env), ("expert", expert)) if value is not None}
    chosen = validate(_with_paths_as_text(values | named), RunSettings)
    task = None if isinstance(env, str) else task_of(env, chosen)
    job = make_job(chosen, task, None if isinstance(expert, str | os.PathLike) else expert)
    try:
        summary, folder, findings = run_to_the_end(job, None if out is None else Path(out).expanduser())
    finally:
        gc.unfreeze()  # Starting Ray has frozen the caller's objects too.
    findings.stop_if_asked()
    return Run(load_student(folder), summary, folder.absolute())


def _name_of(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return value
    return object_name(value.unwrapped if isinstance(value, gymnasium.Env) else value)


def _with_paths_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: each if key == "env_kwargs" else _with_paths_as_text(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_with_paths_as_text, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def run_to_the_end(
    job: Job, out: Path | None, name: str | None = None, resume: bool = False, replay_expert: bool = False
) -> tuple[dict[str, Any], Path, Findings]:
    """Return the summary, the folder and the findings. With no `out`, a new folder takes the `name`, or the task's."""
    if out and not resume:
        check_vacant(out)
        keep_out_of_runs(out)
    with contextlib.ExitStack() as running:
        with display.working("Starting"):
            if job.settings.needs_ray:
                _start_ray(running)
            if out is None:
                training, out = _start_in_a_new_folder(job, name or job.task.name.removeprefix(OBJECT_MARK))
            else:
                training = Training(job, out, resume=resume, replay_expert=replay_expert)
            running.callback(training.close)
        try:
            summary = _train_and_test(training)
            with display.working("Making the report"), ThreadPoolExecutor(1) as meanwhile:
                training.save_clip(summary)
                training.close()
                report = meanwhile.submit(training.save_report)
                running.close()  # Ray's end is mostly waiting too.
                report.result()
        except BaseException:
            _salvage(training, out)
            raise
    return summary, out, training.findings


def _start_ray(running: contextlib.ExitStack) -> None:
    """Start Ray, and import what is needed later while this process waits for it.

    That must end before an environment is made here, since MetaDrive's puts stand-ins in place for a moment.
    """
    with making_lasting_objects(), ThreadPoolExecutor(1) as meanwhile:
        for module in ("ray", "aiohttp.web"):  # Ray's own go first, since two threads that import slow each other.
            importlib.import_module(module)
        for module in _NEEDED_LATER:
            meanwhile.submit(importlib.import_module, module)
        running.enter_context(ray_for(is_needed=True))


def _start_in_a_new_folder(job: Job, name: str) -> tuple[Training, Path]:
    paths = (path for path in numbered_paths(Path("runs", file_name_for(name))) if not path.exists())
    while True:
        keep_out_of_runs(path := next(paths))
        with contextlib.suppress(FolderTakenError):  # Another process was quicker.
            return Training(job, path), path


def _train_and_test(training: Training) -> dict[str, Any]:
    time_left = TimeLeft(training.settings)
    count, key = ("queries", "expert_queries") if training.settings.chooses_queries else ("labels", "labels")
    with display.progress_bar("Training", training.settings.steps, training.steps_used) as update:
        while not training.done:
            metrics, points = training.run_round(), training.validation.points
            update(
                training.steps_used,
                f"return {display.number(points[-1]['return'] if points else None, '.0f')}  δ {metrics['delta']:.2f}  "
                f"p {display.number(metrics['p'], '.3g')}  {count} {metrics[key]:,}",
                time_left.after_round(metrics, training.steps_used),
            )
    with display.progress_bar("Testing", training.test_episodes) as update:
        return training.test(update)


def _salvage(training: Training, out: Path) -> None:
    """Store the answers of a run that is cut off, and say how to go on with it."""
    if not training.done:
        training.keep_answers()
    was_stopped = training.settings.checks == "stop" and bool(training.findings.found)
    if training.metrics["round"]:
        settings = training.settings
        objects = [f"{key}=FILE.py:NAME" for key in ("env", "expert") if getattr(settings, key).startswith(OBJECT_MARK)]
        words = [shlex.quote(str(out)), *objects, *(["checks=warn"] if was_stopped else [])]
        logger.warning("The labels so far are kept. To go on: adapmen resume %s", " ".join(words))
    if not was_stopped:  # That error repeats the finding itself.
        display.print_findings(training.findings.found)
