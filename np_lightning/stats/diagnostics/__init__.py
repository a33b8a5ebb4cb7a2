"""The checks that warn. Each yields a `Diagnostic`, and changes nothing."""
