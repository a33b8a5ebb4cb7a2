"""The error for a table that cannot be read."""


class TableError(ValueError):
    """A table cannot be read without guessing."""
