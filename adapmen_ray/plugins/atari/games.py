"""Find the game for an id such as ALE/MsPacman-v5, and check its options."""

import re
from functools import cache
from typing import Any

from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.plugins.atari import FRAME_SKIP

_TWO_PLAYER_GAMES = ("combat", "joust", "maze_craze", "warlords")  # ALE ends the process that loads one.
_LIMITS = {"repeat_action_probability": (0, 1), "max_num_frames_per_episode": (FRAME_SKIP, 2**31 - 1)}


def id_of(game: str) -> str:
    return f"ALE/{game.title().replace('_', '')}-v5"


@cache
def _games() -> dict[str, str]:
    from ale_py import roms

    return {id_of(game): game for game in roms.get_all_rom_ids() if game not in _TWO_PLAYER_GAMES}


def game_of(env: str) -> str | None:
    """Return the name of the ROM, or None if the id is not in the ALE namespace."""
    if not env.startswith("ALE/"):
        return None
    if (game := _games().get(env) or _games().get(f"{env}-v5")) is None:
        raise AdapMenError(f"'{env}' is not an Atari game.{suggestion(env, _games())} Write it like ALE/Breakout-v5.")
    return game


def advice_on_old_id(env: str) -> str | None:
    old = re.fullmatch(r"(\w+?)(NoFrameskip|Deterministic)?-v[045]", env)
    if old and (new := f"ALE/{old[1]}-v5") in _games():
        return f"Write env={new}. Add env_kwargs.repeat_action_probability=0 if actions must not stick."
    return None


def check_options(env: str, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in _LIMITS:
            raise AdapMenError(
                f"An Atari game takes no env_kwargs.{name}, only {' and '.join(_LIMITS)}. "
                f"For ale-py's own environment, with no preprocessing, write env=ale_py:{env}."
            )
        low, high = _LIMITS[name]
        if type(value) not in ((int, float) if high == 1 else (int,)) or not low <= value <= high:
            raise AdapMenError(f"env_kwargs.{name}={value!r} is out of range. Give a number from {low} to {high}.")
