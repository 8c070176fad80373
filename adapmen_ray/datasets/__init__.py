"""This package reads and writes recorded steps: our own recordings, Minari datasets and logs."""
