"""What is stored, as plain data. docs/formats.md describes it."""
