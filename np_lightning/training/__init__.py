"""When to calibrate: at the end of a run, or later on its checkpoint."""
