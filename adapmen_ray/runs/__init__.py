"""The run folder: writing, reading, reporting and exporting it."""
