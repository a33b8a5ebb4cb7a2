"""A data frame of scores and labels from two sites."""

import numpy as np
import pandas as pd

RNG = np.random.default_rng(0)
LABELS = np.arange(3000) % 2
FRAME = pd.DataFrame({"score": RNG.normal(2 * LABELS), "label": LABELS, "site": np.repeat(["n", "s"], 1500)})
