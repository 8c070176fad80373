"""This plug-in plays Atari 2600 games as the paper does."""

FRAME_SKIP = 4
STICKY = 0.25
FRAME_SIDE = 84
STACK = 4
MAX_FRAMES = 108_000  # Half an hour, where ALE cuts a game.
RAM_BYTES = 128
