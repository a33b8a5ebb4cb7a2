"""Which items to calibrate on, and whether they are fit for it."""
