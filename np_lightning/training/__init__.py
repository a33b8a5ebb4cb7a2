"""The callback and its parts: finding held-out data, scoring it, and writing checkpoints."""
