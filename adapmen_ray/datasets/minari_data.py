"""Read and write recordings as Minari datasets."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tree
from gymnasium import spaces

from adapmen_ray.core.messages import Rows, join_rows, select_rows
from adapmen_ray.datasets.doubts import Doubts
from adapmen_ray.datasets.transitions import Transitions, check_finite, most_rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError
from adapmen_ray.spaces.layout import KeyPath, Layout, as_next, name_of
from adapmen_ray.spaces.nesting import follow, leaves_of, nest
from adapmen_ray.spaces.text import has_text

_PREFIX = "minari:"
_METADATA = "metadata.json"
_INSTALL = "Run: pip install 'adapmen-ray[minari]'"


def _minari() -> Any:
    try:
        import minari
    except ImportError:
        raise AdapMenError(f"Minari datasets need that package. {_INSTALL}") from None
    return minari


def find_dataset(name: str) -> Path | None:
    """Return the folder with the dataset's metadata, or None if the name is not that of a Minari dataset."""
    is_id = name.startswith(_PREFIX)
    path = _minari().storage.get_dataset_path(name.removeprefix(_PREFIX)) if is_id else Path(name).expanduser()
    candidates = (path.parent,) if path.suffix == ".hdf5" else (path / "data", path)
    found = next((folder for folder in candidates if (folder / _METADATA).is_file()), None)
    if is_id and found is None:
        raise AdapMenError(f"There is no dataset in {path}. Check the id, or fetch it with `minari download`.")
    return found


def read_dataset(folder: Path) -> Transitions:
    try:
        # Without them, Minari would import and run the environment that the file names.
        if not {"observation_space", "action_space"} <= json.loads((folder / _METADATA).read_bytes()).keys():
            raise AdapMenError(f"{folder} does not state its spaces. Save it again with Minari 0.5 or later.")
        dataset = _minari().MinariDataset(folder)
        layout, head = Layout(dataset.observation_space), head_for(dataset.action_space)
        if not 1 < dataset.total_steps <= most_rows(layout):
            raise AdapMenError(f"{folder} must hold from 2 to {most_rows(layout):,} steps. Give a part of it.")
        doubts = Doubts()
        for path, leaf in leaves_of(layout.space) if getattr(dataset.storage, "jpeg_encoding", True) else ():
            if _minari().dataset.minari_storage.is_image_space(leaf):
                doubts.add_lossy(str(folder), path)
        episodes = [_rows_of(each, str(folder), layout, head, doubts) for each in dataset.iterate_episodes()]
    except AdapMenError:
        raise
    except ImportError as error:
        raise AdapMenError(f"Cannot read {folder}: {error} {_INSTALL}") from None
    except (OSError, AssertionError, AttributeError, KeyError, TypeError, ValueError, BadAnswerError) as error:
        raise AdapMenError(f"Cannot read the Minari dataset in {folder}: {error!r}. Copy it again.") from None
    if not any(episodes):
        raise AdapMenError(f"{folder} has no whole step. Record it again.")
    return Transitions(layout.space, head.space, check_finite(join_rows(episodes), str(folder)), str(folder), doubts)


def _rows_of(episode: Any, source: str, layout: Layout, head: ActionHead, doubts: Doubts) -> Rows:
    """Return an episode's steps. It should have one observation more than it has of anything else."""
    shown = {name_of("observations", path): len(follow(episode.observations, path)) for path in layout.leaves}
    others = {name_of("actions", path): len(follow(episode.actions, path)) for path, _ in leaves_of(head.space)}
    others |= {name: len(getattr(episode, name)) for name in ("rewards", "terminations", "truncations")}
    steps, *longer = sorted({*others.values(), *(length - 1 for length in shown.values())})
    if longer:
        doubts.add_uneven(f"episode {episode.id} of {source}", shown | others)
    if steps < 1:
        return {}
    seen = layout.encode(nest(layout.space, lambda path: follow(episode.observations, path)[: steps + 1]))
    actions = nest(head.space, lambda path: follow(episode.actions, path)[:steps])
    return {
        "episode": np.full(steps, episode.id),
        "step": np.arange(steps),
        "reward": episode.rewards[:steps],
        **select_rows(seen, slice(-1)),
        **as_next(select_rows(seen, slice(1, None))),
        "terminated": episode.terminations[:steps].astype(bool),
        "truncated": episode.truncations[:steps].astype(bool),
        "action": doubts.read_actions(source, actions, steps, head),
    }


def write_dataset(data: Transitions, dataset_id: str) -> Path:
    """Write the episodes into Minari's own folder of datasets, and return the path. Images are stored losslessly."""
    minari = _minari()
    if has_text(data.observation_space):
        raise AdapMenError("A recording keeps only a code for each text, so Minari cannot take it. Use it as it is.")
    options = {"jpeg_encoding": False}
    if minari.__version__ == "0.5.3":  # The last for Python 3.10. It takes every array of bytes for a JPEG.
        options, leaves = {}, (*leaves_of(data.observation_space), *leaves_of(data.action_space))
        if any(leaf.dtype == np.uint8 for _, leaf in leaves):
            raise AdapMenError("Minari 0.5.3 would store images with loss. Use Python 3.11 or later and Minari 0.5.4.")
    starts = np.flatnonzero(data.rows["step"] == 0)
    parts = map(slice, starts, [*starts[1:], None])
    buffers = [_buffer_of(replace(data, rows=select_rows(data.rows, part))) for part in parts]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # One for each optional field, such as the author.
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                observation_space=data.observation_space,
                action_space=data.action_space,
                **options,
            )
    except ImportError as error:
        raise AdapMenError(f"Cannot write {dataset_id}: {error} {_INSTALL}") from None
    except (OSError, TypeError, ValueError, NotImplementedError) as error:
        raise AdapMenError(f"Cannot write {dataset_id}: {error}. Give a new id, such as mine/cartpole-v0.") from None
    return Path(dataset.storage.data_path).parent


def _buffer_of(episode: Transitions) -> Any:
    rows, layout = episode.rows, episode.layout
    seen = {name: np.concatenate((rows[name], rows[f"next_{name}"][-1:])) for name in layout.columns}
    truncated = rows["truncated"].copy()
    truncated[-1] |= not rows["terminated"][-1]  # A person may stop in mid-episode.
    return _minari().data_collector.EpisodeBuffer(
        observations=_observations_in(seen, layout),
        actions=tree.map_structure(np.asarray, head_for(episode.action_space).unpack(rows["action"])),
        rewards=list(rows["reward"]),
        terminations=list(rows["terminated"]),
        truncations=list(truncated),
    )


def _observations_in(columns: Rows, layout: Layout) -> Any:
    parts = layout.split(columns)

    def restored(path: KeyPath) -> np.ndarray:
        return np.array([spaces.unflatten(layout.leaves[path].space, row.ravel()) for row in parts[path]])

    return nest(layout.space, restored)
