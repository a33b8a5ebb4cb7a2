"""Batches in, scores out: the one path that calibration and serving share."""
