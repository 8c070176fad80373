"""Play whole episodes of an expert, with or without perturbations, and keep them in Parquet."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from gymnasium.spaces import Box, Space

from adapmen_ray import findings, migrations
from adapmen_ray.core.expert import Expert
from adapmen_ray.core.messages import Rows, flags, join_rows
from adapmen_ray.datasets import stray_values
from adapmen_ray.datasets.doubts import Doubts, in_units_of
from adapmen_ray.envs import stepping
from adapmen_ray.envs.tasks import Env, Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import check_format, header_of
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.labels import from_column, to_table, write_table
from adapmen_ray.runs.student_file import read_student
from adapmen_ray.spaces.description import check_fit, describe, rebuild
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import OBSERVATION, Layout, as_next, select_keys
from adapmen_ray.spaces.nesting import KeyPath, leaves_of

_FORMAT = ("adapmen-episodes", 2)
MAX_UNPACKED_BYTES = 4 * 2**30
_OTHER_COLUMNS = ("episode", "step", "action", "reward", "terminated", "truncated")

# Takes the expert's action, as a batch of one, and returns the action that is executed.
Perturbation = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transitions:
    """Transitions holds steps as rows, in the order in which they happened. `action` is the expert's."""

    observation_space: Space[Any]
    action_space: Space[Any]
    rows: Rows
    name: str = "The recording"
    doubts: Doubts = field(default_factory=Doubts)
    has_episode_ends: bool = True  # A log need not mark them.

    @property
    def layout(self) -> Layout:
        return Layout(self.observation_space, flatten=OBSERVATION in self.rows)

    def in_layout(self, flatten: bool) -> "Transitions":
        source, wanted = self.layout, Layout(self.observation_space, flatten)
        if wanted.is_split == source.is_split:
            return self
        others = {name: values for name, values in self.rows.items() if name not in _observation_columns(source)}
        observations = wanted.convert(self.rows, source) | as_next(wanted.convert(self.rows, source, "next_"))
        return replace(self, rows=others | observations)

    def in_spaces(
        self, observation_space: Space[Any], action_space: Space[Any], keys: Sequence[str] | None = None
    ) -> "Transitions":
        """Return the steps in these spaces, with keys matched by name. Of the observation, only `keys` are needed."""
        source, wanted, count = self.layout, Layout(observation_space), len(self.rows["step"])
        origins = self._origins(wanted, [path for path, _ in leaves_of(select_keys(observation_space, keys))])
        check_fit("recording", SimpleNamespace(action_space=self.action_space), observation_space, action_space)
        rows = {name: values for name, values in self.rows.items() if name not in _observation_columns(source)}
        rows["action"] = head_for(action_space).read_actions(head_for(self.action_space).unpack(rows["action"]), count)
        for prefix in ("", "next_"):
            own = source.split({name: self.rows[prefix + name] for name in source.columns})
            parts = {}
            for path, origin in origins.items():
                leaf, values = wanted.leaves[path], np.asarray(own[origin], source.leaves[origin].dtype)
                parts[path] = leaf.encode(in_units_of(values, leaf.space)) if leaf.is_box else values
            rows |= {prefix + name: values for name, values in wanted.join(parts, count).items()}
        return replace(self, observation_space=observation_space, action_space=action_space, rows=rows)

    def report(self, seen: Collection[KeyPath], needs_episodes: bool) -> None:
        """Report what is doubtful for a learner that sees these leaves of the observation."""
        self.doubts.report(seen)
        self._report_stray_values(seen)
        if needs_episodes and not self.has_episode_ends:
            findings.warn(
                "no-episode-ends",
                f"{self.name} does not say where its episodes end, so it is taken as one episode. Add a column `done` "
                "or `episode`, or name it with data_columns.",
            )

    def _report_stray_values(self, seen: Collection[KeyPath]) -> None:
        layout = self.layout
        for path, values in layout.split(self.rows).items():
            leaf = layout.leaves[path]
            if path not in seen or not isinstance(leaf.space, Box) or leaf.is_image:
                continue
            if stray := stray_values.describe_first(values, leaf.space, key_name(path), self.name):
                findings.warn(
                    "data-stray-values",
                    f"{stray} Once it is standardised, those can hardly be told apart. If it marks a missing reading, "
                    "remove or fill in those rows. If the environment gives it too, use a nearer value in both.",
                )

    def _origins(self, wanted: Layout, needed: list[KeyPath]) -> dict[KeyPath, KeyPath]:
        """Return the recording's own path for each of the wanted leaves that it has."""
        source, origins = self.layout, {}
        recorded = source.split(self.rows)
        for path, leaf in wanted.leaves.items():
            origin = () if needed == [path] and () in recorded else path  # A single key may be recorded on its own.
            try:
                if origin not in recorded or not np.isfinite(recorded[origin]).all():
                    what = key_name(path, "an observation of one array")
                    raise AdapMenError(
                        f"The recording lacks {what}, which the student sees. It has the observation space "
                        f"{self.observation_space}. Check env and student.keys."
                    )
                own = source.leaves[origin].space
                if not (isinstance(own, Box) and leaf.is_box and own.shape == leaf.space.shape):
                    check_fit("recording", SimpleNamespace(observation_space=own), leaf.space, self.action_space)
                origins[path] = origin
            except AdapMenError:
                if path in needed:
                    raise
        return origins


def key_name(path: KeyPath, whole: str = "the observation") -> str:
    """Return how a message names this part of an observation. `whole` names an observation that has no keys."""
    return f"the key '{'/'.join(map(str, path))}'" if path else whole


def _observation_columns(layout: Layout) -> dict[str, tuple[int, ...]]:
    """Return the name and row shape of each column of the observation and of the next observation."""
    return {prefix + name: column.shape for prefix in ("", "next_") for name, column in layout.columns.items()}


def play_episodes(
    task: Task,
    env: Env,
    expert: Expert,
    seed: int,
    max_steps: int,
    perturbations: Iterator[Perturbation] | None = None,
) -> Iterator[Rows]:
    """Yield training episodes for as long as the caller asks. With perturbations, rows also have `executed`."""
    layout, head = Layout(env.observation_space), head_for(env.action_space)
    for episode in count():
        perturb = next(perturbations) if perturbations else None
        observation, info = stepping.reset(env, **task.training_episode(seed, 0, 1, episode))
        expert.start_episode(0, env)
        batch, steps, ended = layout.stack([observation]), list[Rows](), False
        while not ended:
            expert.see([info])
            row = {"episode": np.array([episode]), "step": np.array([len(steps)]), **layout.encode(batch)}
            row["action"] = executed = expert.act(batch)
            if perturb:
                row["executed"] = executed = perturb(executed)
            observation, reward, terminated, truncated, info = stepping.step(
                env, head.each(executed.copy())[0], len(steps)
            )
            expert.executed(executed, flags(1, True))
            batch, truncated = layout.stack([observation]), truncated or len(steps) + 1 >= max_steps
            row |= {"reward": np.array([reward]), **as_next(layout.encode(batch))}
            steps.append(row | {"terminated": np.array([terminated], bool), "truncated": np.array([truncated], bool)})
            ended = terminated or truncated
        yield check_finite(join_rows(steps), task.name)


def write_transitions(path: Path, data: Transitions, about: dict[str, Any]) -> None:
    header = header_of(*_FORMAT) | {"about": about}
    header |= {name: describe(getattr(data, name)) for name in ("observation_space", "action_space")}
    write_table(path, to_table(data.rows).replace_schema_metadata({"adapmen": json.dumps(header)}))


def most_rows(layout: Layout) -> int:
    row_bytes = sum(2 * math.prod(column.shape) * column.dtype.itemsize for column in layout.columns.values())
    return int(MAX_UNPACKED_BYTES // (row_bytes + 64))


def read_labels(path: Path) -> Transitions:
    """Read the labels of a run from its folder or its labels/. They are scattered steps, and not whole episodes."""
    path = path.resolve()
    is_inside = RunFolder(path.parent).labels == path and not RunFolder(path).marker.exists()
    folder = RunFolder.open(path.parent if is_inside else path)
    architecture, parts, count = read_student(folder.path).architecture, [], 0
    layout = architecture.label_layout
    for batch in LabelLog(folder.labels).read_after(0):
        parts.append({name: batch.labels[name] for name in (*_OTHER_COLUMNS, *_observation_columns(layout))})
        count += len(batch.labels["step"])
        if count > most_rows(layout):
            raise AdapMenError(f"{path} has more than {MAX_UNPACKED_BYTES >> 30} GiB of labels. Resume it instead.")
    if not count:
        raise AdapMenError(f"{path} has no labels yet. Go on with `adapmen resume`.")
    return Transitions(layout.space, architecture.action_space, join_rows(parts), str(path))


def read_transitions(path: Path) -> Transitions:
    try:
        file = pq.ParquetFile(path)
        header = json.loads((file.schema_arrow.metadata or {}).get(b"adapmen", "{}"))
        check_format(path, header, *_FORMAT)
        observation_space, action_space = (rebuild(header[key]) for key in ("observation_space", "action_space"))
        layout = Layout(observation_space, flatten=migrations.is_flat_recording(header["version"]))
        if not 1 < file.metadata.num_rows <= most_rows(layout):
            raise AdapMenError(f"{path} must hold from 2 steps to {MAX_UNPACKED_BYTES >> 30} GiB. Record it again.")
        shapes = (
            dict.fromkeys(_OTHER_COLUMNS, ()) | _observation_columns(layout) | {"action": head_for(action_space).shape}
        )
        table = file.read(list(shapes)).sort_by([("episode", "ascending"), ("step", "ascending")])
        rows = {name: from_column(table[name], shape) for name, shape in shapes.items()}
    except AdapMenError:
        raise
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise AdapMenError(f"Cannot read {path}: {error}. Give a file from `adapmen expert record`.") from None
    return Transitions(observation_space, action_space, check_finite(rows, str(path)), str(path))


def check_finite(rows: Rows, source: str) -> Rows:
    for name, values in rows.items():
        if values.dtype != np.uint8 and not np.isfinite(values).all():
            raise AdapMenError(f"{source} has NaN or infinity in '{name}'. Correct the environment.")
    return rows
