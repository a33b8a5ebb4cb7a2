"""Distributions, estimates and the noise model, on plain numbers."""
