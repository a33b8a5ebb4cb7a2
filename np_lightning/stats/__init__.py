"""The noise model, the rules, their checks and the `Calibration` record, on NumPy and SciPy alone."""
