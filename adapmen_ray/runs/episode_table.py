"""Write and read `test-episodes.parquet`, which has a row for each test episode of the student and of the expert."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from adapmen_ray.core.messages import UNEXPLAINED, Episode
from adapmen_ray.runs.files import header_of
from adapmen_ray.runs.labels import columns_of, header_of_table, read_table, write_table

_FORMAT = ("adapmen-test-episodes", 2)


def write_episode_table(path: Path, played: Mapping[str, Sequence[Episode]], first_seed: int) -> None:
    rows = [
        {"player": player, "episode": index, "seed": first_seed + index, **_row_of(episode)}
        for player, episodes in played.items()
        for index, episode in enumerate(episodes)
    ]
    if not rows:
        path.unlink(missing_ok=True)
        return
    table = pa.table({name: _of_one_type(values) for name, values in columns_of(rows).items()})
    write_table(path, table.replace_schema_metadata({"adapmen": json.dumps(header_of(*_FORMAT))}))


def _row_of(episode: Episode) -> dict[str, Any]:
    return {
        "return": episode.total_reward,
        "length": episode.length,
        "crashed": episode.failed,
        "unexplained": UNEXPLAINED in episode.flags,
        "success": episode.success,
        "success_once": episode.success_once,
        "cost": episode.cost,
        **{f"info_sum/{key}": value for key, value in (episode.info_sums or {}).items()},
        **{f"info/{key}": value for key, value in (episode.info_values or {}).items()},
    }


def _of_one_type(values: list[Any]) -> list[Any]:
    """Turn a column into text if any of its values is text."""
    has_text = any(isinstance(value, str) for value in values)
    return [None if value is None else str(value) for value in values] if has_text else values


def read_episode_table(path: Path) -> list[dict[str, Any]]:
    """Return the rows. A run that has not finished has none."""
    if not path.exists():
        return []
    header_of_table(path, table := read_table(path), _FORMAT)
    return table.to_pylist()
