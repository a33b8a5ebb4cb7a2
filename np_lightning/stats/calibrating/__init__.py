"""From a problem to its calibration: the rule, the diagnostics, and the record."""
