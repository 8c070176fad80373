"""This package reads logs that state no spaces: NPZ, CSV, plain Parquet and HDF5."""
