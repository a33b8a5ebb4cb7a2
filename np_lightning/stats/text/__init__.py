"""Results in plain words, for the terminal and the report."""
