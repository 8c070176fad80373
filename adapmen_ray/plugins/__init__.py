"""What the rest of the package reaches only through registry.py: MetaDrive, Atari and a person."""
