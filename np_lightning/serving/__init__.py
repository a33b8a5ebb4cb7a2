"""Use a calibrated model: in Python, or exported as a graph."""
