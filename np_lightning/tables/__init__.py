"""Tables as people save them, and sheets that are safe to open."""
