"""Whole episodes of an expert: playing them, with or without perturbations, and keeping them in Parquet."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from gymnasium.spaces import Space

from adapmen_ray.core import spaces
from adapmen_ray.core.messages import Rows, join_rows
from adapmen_ray.envs.batch import unstack_actions
from adapmen_ray.envs.tasks import Env, Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.limits import MAX_BYTES
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.runs.files import check_format, header_of
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.journal import Journal
from adapmen_ray.runs.labels import from_column, to_table, write_table
from adapmen_ray.runs.student_file import read_student

_FORMAT = ("adapmen-episodes", 1)
_MAX_UNPACKED_BYTES = 8 * MAX_BYTES
_COLUMNS = ("episode", "step", "observation", "action", "reward", "next_observation", "terminated", "truncated")

# From the expert's action, as a batch of one, to the action that is executed.
Perturbation = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transitions:
    """Rows in the order in which they happened. `action` is the expert's."""

    observation_space: Space[Any]
    action_space: Space[Any]
    rows: Rows


def play_episodes(
    task: Task,
    env: Env,
    teacher: Teacher,
    seed: int,
    max_steps: int,
    perturbations: Iterator[Perturbation] | None = None,
) -> Iterator[Rows]:
    """Training episodes, for as long as the caller asks. With perturbations, rows also have `executed`."""
    encoder = spaces.Observations(env.observation_space)
    for episode in count():
        perturb = next(perturbations) if perturbations else None
        batch = encoder.stack([env.reset(**task.training_episode(seed, 0, 1, episode))[0]])
        teacher.start_episode(0, env)
        steps, ended = list[tuple[Any, ...]](), False
        while not ended:
            inputs, action = encoder.encode(batch)[0], teacher.act(batch)
            executed = perturb(action) if perturb else action
            observation, reward, terminated, truncated, _ = env.step(unstack_actions(executed.copy())[0])
            batch, truncated = encoder.stack([observation]), truncated or len(steps) + 1 >= max_steps
            outcome = float(reward), encoder.encode(batch)[0], bool(terminated), bool(truncated)
            steps.append((episode, len(steps), inputs, action[0], *outcome, executed[0]))
            ended = terminated or truncated
        names = (*_COLUMNS, "executed") if perturb else _COLUMNS
        yield _checked(dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=False)), task.name)


def write_transitions(path: Path, data: Transitions, about: dict[str, Any]) -> None:
    header = header_of(*_FORMAT) | {"about": about}
    header |= {name: spaces.describe(getattr(data, name)) for name in ("observation_space", "action_space")}
    write_table(path, to_table(data.rows).replace_schema_metadata({"adapmen": json.dumps(header)}))


def most_rows(observations: spaces.Observations) -> int:
    return int(_MAX_UNPACKED_BYTES // (2 * math.prod(observations.shape) * observations.dtype.itemsize + 64))


def read_labels(path: Path) -> Transitions:
    """The labels of a run, from its folder or its labels/. They are scattered steps, and not whole episodes."""
    path = path.resolve()
    is_inside = RunFolder(path.parent).labels == path and not RunFolder(path).marker.exists()
    folder = RunFolder.open(path.parent if is_inside else path)
    architecture, parts, count = read_student(folder.path)[0], [], 0
    for chunk in Journal(folder.labels).read_after(0):
        parts.append({name: chunk.labels[name] for name in _COLUMNS})
        count += len(chunk.labels["step"])
        if count > most_rows(spaces.Observations(architecture.observation_space)):
            raise AdapMenError(f"{path} has more than {_MAX_UNPACKED_BYTES >> 30} GiB of labels. Resume it instead.")
    if not count:
        raise AdapMenError(f"{path} has no labels yet. Go on with `adapmen resume`.")
    return Transitions(architecture.observation_space, architecture.action_space, join_rows(parts))


def read_transitions(path: Path) -> Transitions:
    try:
        file = pq.ParquetFile(path)
        header = json.loads((file.schema_arrow.metadata or {}).get(b"adapmen", "{}"))
        check_format(path, header, *_FORMAT)
        observation_space, action_space = (spaces.rebuild(header[key]) for key in ("observation_space", "action_space"))
        observations, actions = spaces.Observations(observation_space), spaces.actions_of(action_space)
        if not 1 < file.metadata.num_rows <= most_rows(observations):
            raise AdapMenError(f"{path} must hold from 2 steps to {_MAX_UNPACKED_BYTES >> 30} GiB. Record it again.")
        table = file.read(list(_COLUMNS)).sort_by([("episode", "ascending"), ("step", "ascending")])
        shapes = {"observation": observations.shape, "next_observation": observations.shape, "action": actions.shape}
        rows = {name: from_column(table[name], shapes.get(name, ())) for name in _COLUMNS}
    except AdapMenError:
        raise
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise AdapMenError(f"Cannot read {path}: {error}. Give a file from `adapmen expert record`.") from None
    return Transitions(observation_space, action_space, _checked(rows, str(path)))


def _checked(rows: Rows, source: str) -> Rows:
    for name, values in rows.items():
        if values.dtype != np.uint8 and not np.isfinite(values).all():
            raise AdapMenError(f"{source} has NaN or infinity in '{name}'. Correct the environment.")
    return rows
