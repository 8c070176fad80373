"""This package trains Atari experts that read the console's RAM."""
