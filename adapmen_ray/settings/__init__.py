"""These modules define the settings of a run, and read them from files and command lines."""
