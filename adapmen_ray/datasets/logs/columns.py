"""Find the columns of a table that hold something, by their usual names or by `data_columns`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from adapmen_ray.datasets.logs import cells
from adapmen_ray.datasets.logs.table import Table, listing_of
from adapmen_ray.errors import AdapMenError, suggestion

# The keys are the roles that `data_columns` may name. Earlier names win.
USUAL_NAMES = {
    "observation": ("observation", "observations", "obs", "state", "states"),
    "next_observation": ("next_observation", "next_observations", "next_obs", "new_obs", "next_state", "next_states"),
    "action": ("action", "actions", "acts", "act"),
    "reward": ("reward", "rewards", "rews", "rew", "next_reward"),
    "terminated": ("terminated", "terminateds", "terminations", "terminals", "terminal"),
    "truncated": ("truncated", "truncateds", "truncations", "timeouts", "timeout"),
    "done": ("done", "dones", "next_done"),
    "start": ("episode_starts", "episode_start", "is_first"),
    "episode": ("episode", "episodes", "episode_id", "episode_index", "eps_id", "ep", "traj_id", "trajectory_id"),
    "step": ("step", "timestep", "time_step", "step_index", "frame_index"),
}
_UNIT = re.compile(r"\s*[(\[][^)\]]*[^\W\d][^)\]]*[)\]]\s*$")
_SLICE = re.compile(r"(.+)\[(\d*):(\d*)\]")


def plain(name: str) -> str:
    """Return a name without its case, its kind of separator and any unit, so that `Obs.pos (m)` is `obs_pos`."""
    return re.sub(r"[\W_]+", "_", _UNIT.sub("", name).casefold()).strip("_")


class Columns:
    """Columns looks up names in one table, and joins the arrays that they stand for."""

    def __init__(self, table: Table, stated: Mapping[str, Sequence[str]]) -> None:
        self.table, self.stated_roles = table, stated
        self._plain = {name: plain(name) for name in table.names}
        self._read: dict[str, cells.Numbers] = {}  # The columns of text that were needed as numbers.

    def stated(self, role: str) -> list[str]:
        """Return the columns that `data_columns` gives for a role such as `observation/camera`, if any."""
        found = []
        for name in self.stated_roles.get(role, ()):
            if not (named := self.named(name) or ([name] if self._sliced(name) else self.under(name))):
                raise AdapMenError(
                    f"data_columns names '{name}', which {self.table.name} lacks.{suggestion(name, self._plain)} "
                    f"It has {self.listing()}."
                )
            found += named
        return found

    def stems_of(self, role: str) -> Sequence[str]:
        return self.stated_roles.get(role, USUAL_NAMES[role])

    def named(self, name: str) -> list[str]:
        """Return the column of that name, or else the numbered ones, such as obs_0 and obs_1, in order."""
        if name in self._plain:
            return [name]
        wanted = plain(name)
        if _SLICE.fullmatch(name) or not wanted:
            return []
        if len(same := [each for each, known in self._plain.items() if known == wanted]) > 1:
            same = [each for each in same if each.endswith(name.rpartition("/")[2])] or same
        if len(same) > 1:
            raise AdapMenError(f"{self.table.name} has both '{same[0]}' and '{same[1]}'. Choose with data_columns.")
        pattern = re.compile(rf"{re.escape(wanted)}_{'' if wanted[-1].isdigit() else '?'}(\d+(?:_\d+)*)")
        numbers = {each: match[1] for each, known in self._plain.items() if (match := pattern.fullmatch(known))}
        return same or sorted(numbers, key=lambda each: [int(part) for part in numbers[each].split("_")])

    def under(self, name: str) -> list[str]:
        """Return the columns whose names go on from this one, such as obs_x or obs/camera, in the file's order."""
        return [each for each, known in self._plain.items() if known.startswith(f"{plain(name)}_")]

    def one_for(self, role: str, taken: Sequence[str] = ()) -> str | None:
        """Return the single column of a role such as `reward`. Names in `taken` have another meaning."""
        usual = (self.named(name) for name in USUAL_NAMES[role] if name not in taken and name in self._plain.values())
        found = self.stated(role) or next(usual, [])
        return found[0] if found else None

    def labels(self, name: str) -> np.ndarray:
        """Return a column that need not hold numbers. A text file's cells stay as they are written."""
        return self.table.texts[name].to_numpy() if name in self.table.texts else self.raw(name)

    def raw(self, name: str) -> np.ndarray:
        if name in self.table.columns:
            return self.table.columns[name]
        if name in self.table.texts:
            try:
                self._read[name] = self._read.get(name) or cells.read_numbers(self.table.texts[name])
            except cells.BadCellError as error:
                raise self._bad_cell(name, error.row, error.reason) from None
            return self._read[name].values
        if sliced := self._sliced(name):
            values = self.numbers(sliced[0])
            return values.reshape(len(values), -1)[:, sliced[1]]
        raise self._problem(name)

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Return one column as it is, or several side by side."""
        parts = [self.raw(name) for name in names]
        for name, part in zip(names, parts, strict=True):
            if part.dtype.kind not in "biuf":
                raise self._problem(name)
        if len(parts) == 1:
            return parts[0]
        if len({len(part) for part in parts}) > 1:
            lengths = ", ".join(f"'{name}' has {len(part)} rows" for name, part in zip(names, parts, strict=True))
            raise AdapMenError(f"In {self.table.name}, {lengths}. Give them the same length.")
        return np.column_stack([part.reshape(len(part), -1) for part in parts])

    def check_decimal_marks(self) -> None:
        """Refuse a column that has only numbers such as 1,250 or 1.250, unless the others that were read settle it."""
        texts, marks = self.table.texts, {name: each.mark for name, each in self._read.items()}
        # Spreadsheets that write decimal commas choose another separator, and a point then marks thousands.
        is_foreign = self.table.separator != "," and any(map(cells.has_decimal_commas, texts.values()))
        if not (is_foreign or "," in marks.values()):
            return
        unclear, shown = {}, set()
        for name, mark in marks.items():
            is_unclear = cells.matches(texts[name], cells.EITHER_WAY)
            if (cells.matches(texts[name], rf"^[^\[(]*[{mark}]") & ~is_unclear).any():
                shown.add(mark)
            elif is_unclear.any():
                unclear[name] = int(is_unclear.argmax())
        for name, row in unclear.items():
            if shown != {marks[name]}:
                raise self._bad_cell(name, row, cells.EITHER_WAY_REASON)

    def listing(self, names: Sequence[str] | None = None) -> str:
        return listing_of([f"'{name}'" for name in (self._plain if names is None else names)])

    def _bad_cell(self, name: str, row: int, reason: str) -> AdapMenError:
        cell = self.table.texts[name][row].as_py()
        return AdapMenError(f"{self.table.place_of(row)}: the column '{name}' has {cell!r:.60}, {reason}.")

    def _sliced(self, name: str) -> tuple[list[str], slice] | None:
        if not ((match := _SLICE.fullmatch(name)) and (whole := self.named(match[1]))):
            return None
        return whole, slice(*(int(end) if end else None for end in match.groups()[1:]))

    def _problem(self, name: str) -> AdapMenError:
        problem = self.table.problems.get(name, "does not hold numbers. Name another with data_columns")
        return AdapMenError(f"In {self.table.name}, the column '{name}' {problem}.")
