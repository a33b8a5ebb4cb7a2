"""Splits into training and held-out items."""
