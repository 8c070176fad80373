"""These modules write and read the run folder, its report and the exported student."""
