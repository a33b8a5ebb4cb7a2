"""The statistics, on NumPy and SciPy alone. docs/development.md leads through these folders."""
