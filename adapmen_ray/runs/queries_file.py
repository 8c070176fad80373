"""Write and read `queries.json`, which says how much of a budget of queries is spent."""

from pathlib import Path

from adapmen_ray.runs.files import open_record, write_record

_FORMAT = ("adapmen-queries", 2)


def write_spent(file: Path, spent: int, lost: int | None) -> None:
    """Note all that was granted, and how much of it no round counts. With None, all of it may have been used."""
    write_record(file, _FORMAT, spent=spent, lost=lost)


def read_spent(file: Path) -> tuple[int, int | None]:
    with open_record(file, _FORMAT) as record:
        return int(record["spent"]), None if record.get("lost") is None else int(record["lost"])
