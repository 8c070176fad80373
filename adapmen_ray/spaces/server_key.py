"""The client and the server of openpi's protocol read their API key from the environment, so no command shows it."""

import os

from adapmen_ray.errors import AdapMenError

KEY_VARIABLE = "ADAPMEN_SERVER_KEY"


def server_key() -> str:
    """Return the key, which is empty if there is none."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise AdapMenError(f"{KEY_VARIABLE} holds a line break or another character that no API key has. Correct it.")
    return key
