"""From the rows of all repetitions to one line per cell, beside the paper's figures."""

import numpy as np
import pandas as pd

from np_lightning.experiments.rows import CELL, DEFAULT_KLIEP, FIXED_WIDTH
from np_lightning.files import shipped_configs

KEYS = list(CELL)
_DIFFERENT_BEYOND = 3.0


def summarise_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Means and standard errors *by repetition*: draws that share a trained model are not independent."""
    answered = rows["type1"].notna()
    rows = rows.assign(
        violation_rate=(rows["type1"] > rows["alpha"]).astype(float).where(answered), refused=~answered
    )
    measures = ["violation_rate", "type1", "type2", "warned", "refused"]
    by_repetition = rows.groupby([*KEYS, "repetition"], sort=False, dropna=False)[measures].mean()
    cells = by_repetition.groupby(KEYS, sort=False, dropna=False)
    means, errors = cells.mean(), cells.sem()
    for measure in measures[:3]:
        means.insert(means.columns.get_loc(measure) + 1, f"{measure}_se", errors[measure])
    draws = rows.groupby(KEYS, sort=False, dropna=False).size()
    return means.assign(repeats=cells.size(), draws=draws).reset_index()


def beside_paper(study: str, results: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's figures, and mark cells more than three combined standard errors from them."""
    paper = pd.read_csv(shipped_configs() / "studies" / "paper.csv", comment="#", dtype={"claim": str})
    estimated = paper[paper["claim"] == "liu-tao"]
    paper = pd.concat([paper, *(estimated.assign(claim=claim) for claim in (DEFAULT_KLIEP, FIXED_WIDTH))])
    merged = results.merge(paper[paper["study"] == study].drop(columns="study"), how="left", on=KEYS)
    apart = {}
    # A few repetitions without a violation have a standard error of 0, which would make any gap look real.
    rate = (merged["paper_violation_rate"] + merged["violation_rate"]) / 2
    least_error = {"violation_rate": np.sqrt(rate * (1 - rate) / merged["draws"]), "type2": 0.0}
    for measure in ("violation_rate", "type2"):
        spread = np.hypot(
            np.maximum(merged[f"{measure}_se"], least_error[measure]), merged[f"paper_{measure}_se"]
        )
        apart[measure] = (merged[measure] - merged[f"paper_{measure}"]).abs() > _DIFFERENT_BEYOND * spread
    flags = pd.DataFrame(apart)
    return merged.assign(differs=[" ".join(flags.columns[row]) for row in flags.to_numpy()])
