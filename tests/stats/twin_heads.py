"""Scores with right labels, as one head and as two, from two sites."""

import numpy as np

from tests.draws import example

SCORES, LABELS = example(1000, 1000, m0=1, m1=0)
TWICE = np.column_stack([SCORES, SCORES + 1]), np.column_stack([LABELS, LABELS])
SITE = np.arange(2000) % 2
