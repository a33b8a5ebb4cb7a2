"""The data once it has been read: each head's `Sample`, with its classes, its audit and its sampling."""
