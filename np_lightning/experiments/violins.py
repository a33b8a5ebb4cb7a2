"""Violin plots of a study's true errors."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from np_lightning.files import atomic_path

_PANEL = ["data", "model", "m0", "m1", "alpha", "delta"]
_VARIANT = ["method", "claim", "epsilon"]


def plot_violins(rows: pd.DataFrame, error: str, path: Path) -> None:
    """A panel per setting and a violin per size and method. For `type1`, alpha is a dashed line; the
    promise holds where the black bar, the 1 - delta quantile, is not above it."""
    rows = rows.dropna(subset=[error])
    panels = list(rows.groupby(_PANEL, sort=False))
    variants = list(dict.fromkeys(rows[_VARIANT].itertuples(index=False, name=None)))
    columns = min(len(panels), 2)
    figure = Figure((6.5 * columns, 3.2 * -(-len(panels) // columns) + 0.8), layout="constrained")
    legend = {}
    for number, ((data, model, m0, m1, alpha, delta), panel) in enumerate(panels, 1):
        axes = figure.add_subplot(-(-len(panels) // columns), columns, number)
        sizes, slot = sorted(set(panel["n"])), 0.85 / len(variants)
        for (n, *variant), cell in panel.groupby(["n", *_VARIANT], sort=False):
            index, values = variants.index(tuple(variant)), cell[error].to_numpy()
            x = sizes.index(n) + (index - (len(variants) - 1) / 2) * slot
            if np.ptp(values) > 0:
                violin: Any = axes.violinplot([values], [x], widths=slot, showextrema=False)
                [body] = violin["bodies"]
                body.set(facecolor=f"C{index}", alpha=0.65)
                legend[_name(*variant)] = body
            legend["mean"] = axes.plot(x, values.mean(), "k.", markersize=4)[0]
            if error == "type1":
                legend["1 - delta quantile"] = axes.hlines(
                    np.quantile(values, 1 - delta), x - slot / 2, x + slot / 2, "k"
                )
        if error == "type1":
            legend["alpha"] = axes.axhline(alpha, color="firebrick", linestyle="--", linewidth=1)
        axes.set_title(
            f"{data}, {model}, m0={m0:g}, m1={m1:g}, alpha={alpha:g}, delta={delta:g}", fontsize=10
        )
        axes.set_xticks(range(len(sizes)), [f"N = {n:,}" for n in sizes])
        axes.set_ylabel("true type I error" if error == "type1" else "true type II error")
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=3 * columns, frameon=False, fontsize=9
    )
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=90)


def _name(method: str, claim: str, epsilon: float) -> str:
    details = [claim] * (claim not in ("true", "none")) + [f"epsilon {epsilon:g}"] * bool(epsilon)
    return f"{method} ({', '.join(details)})" if details else method
