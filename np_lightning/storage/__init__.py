"""Checkpoint files, the calibration inside them, and their weights."""
