"""A reader per kind of file. Each gives its rows as `Table`s, a piece at a time."""
