"""A problem once it has been read: its `Spec`, and each head's `Sample` and `LabelMap`."""
