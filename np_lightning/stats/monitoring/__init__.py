"""A stored calibration against new data."""
