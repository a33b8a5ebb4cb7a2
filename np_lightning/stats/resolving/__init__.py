"""From all that was said of a calibration to its settings, and from those to each head's `Target`."""
