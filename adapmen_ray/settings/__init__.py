"""The settings of a run: their schema, and how files and command lines spell them."""
