"""Record a person's whole episodes, and save them as they play."""

import contextlib
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from time import monotonic
from types import SimpleNamespace

import numpy as np

from adapmen_ray.core.messages import Rows, join_rows
from adapmen_ray.datasets.transitions import Transitions, most_rows, write_transitions
from adapmen_ray.envs.batch import SerialBatch
from adapmen_ray.envs.tasks import Env, Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet import actors
from adapmen_ray.plugins.human.controls import controls_of
from adapmen_ray.plugins.human.measures import MINUTES
from adapmen_ray.plugins.human.person import NoAnswerYet, Person
from adapmen_ray.plugins.human.session import Session
from adapmen_ray.rollout.stopping import deferring_interrupts
from adapmen_ray.settings.expert_schema import RecordSettings
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import Layout, as_next

_SAVE_SECONDS = 2
_PLAY_PER_SAVE = 10  # Each save rewrites the file, so a long recording is saved less often.


class _Recorder:
    """A _Recorder keeps the steps, and saves them in the background."""

    def __init__(self, path: Path, env: Env, settings: RecordSettings) -> None:
        self._path, self._env, self._about = path, env, settings.model_dump(mode="json")
        self.steps: list[Rows] = []
        self.curve: list[dict[str, float]] = []  # A point for each whole episode.
        self._saved, self._next_save = 0, 0.0
        self._saver = ThreadPoolExecutor(1)
        self._saving: Future[None] | None = None

    def add(self, step: Rows) -> None:
        self.steps.append(step)
        if step["terminated"][0] or step["truncated"][0]:
            episode = self.steps[-1 - int(step["step"][0]) :]
            self.curve.append({"env_steps": len(self.steps), "return": sum(row["reward"].item() for row in episode)})

    def save_if_due(self) -> None:
        if self._saving and self._saving.done():
            self._saving.result()
            self._saving = None
        if not self._saving and len(self.steps) > self._saved and monotonic() > self._next_save:
            self._saving = self._saver.submit(self._save, self.steps.copy())

    def _save(self, steps: list[Rows]) -> None:
        started, rows = monotonic(), join_rows(steps)
        rows = rows | {"truncated": np.append(rows["truncated"][:-1], ~rows["terminated"][-1])}
        write_transitions(
            self._path, Transitions(self._env.observation_space, self._env.action_space, rows), self._about
        )
        self._saved = len(steps)
        self._next_save = monotonic() + max(_SAVE_SECONDS, _PLAY_PER_SAVE * (monotonic() - started))

    def close(self) -> None:
        self._saver.shutdown()
        if len(self.steps) > self._saved:
            self._save(self.steps)


def record(task: Task, settings: RecordSettings, path: Path) -> tuple[list[float], float]:
    """Record the person's play, and return each whole episode's return and the minutes that they spent.

    The recording ends early if the person finishes it, or the file reaches its size limit.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.closing(task.make()) as plain:
            controls = controls_of(plain)
        env = stack.enter_context(contextlib.closing(task.make(render_mode="rgb_array")))
        session = Session(settings.human.port)
        stack.callback(actors.stop, [session.console])
        recorder = stack.enter_context(contextlib.closing(_Recorder(path, env, settings)))
        person, layout = Person(session.console, 0), Layout(env.observation_space)
        starts = partial(task.training_episode, settings.seed, 0, 1)
        follower = SimpleNamespace(start_episode=person.start_episode, executed=lambda *_: None)
        envs = SerialBatch([env], layout, head_for(env.action_space), starts, follower)
        envs.restart()
        panels = dict.fromkeys(("has_student", "shows_gap", "has_queue"), False)
        session.open(controls, {"env": settings.env, "method": "record", "episodes": settings.episodes} | panels)
        stack.callback(person.stop)
        curve = recorder.curve
        while len(curve) < settings.episodes and len(recorder.steps) < most_rows(layout):
            with deferring_interrupts(), contextlib.suppress(NoAnswerYet):
                if not person.practise(envs):
                    recorder.add(_step(envs, person, settings.max_steps))
                    counts = dict.fromkeys(("env_steps", "labels"), len(recorder.steps))
                    session.show_progress(counts | {MINUTES: person.seconds / 60}, curve)
            recorder.save_if_due()
            if person.instructions.finished:
                break
        if not recorder.steps:
            session.finish("Nothing was recorded.")
            raise AdapMenError("Nothing was recorded, since Finish came before the first step. Record again.")
        recorder.close()
        session.finish(f"Your {len(recorder.steps):,} steps are saved in {path.absolute()}")
    return [point["return"] for point in curve], person.seconds / 60


def _step(envs: SerialBatch, person: Person, max_steps: int) -> Rows:
    row = {"episode": envs.episodes, "step": envs.elapsed, **envs.columns}
    actions = person.act(envs.observations)
    outcome = envs.step(actions.copy())
    ended, envs.finished = bool(envs.finished), []
    is_cut = not ended and envs.elapsed[0] >= max_steps
    person.after_step(None if ended else {"person": actions[0].ravel().tolist(), "takeover": True})
    if is_cut:
        envs.restart()
    return row | {
        "action": actions,
        "reward": np.array(outcome.rewards, np.float64),
        **as_next(outcome.next_columns),
        "terminated": np.array(outcome.terminated, bool),
        "truncated": np.array(outcome.truncated, bool) | is_cut,
    }
