"""The paper's studies and baselines, run through the public API."""
