"""The type II error against the audit's budget, for the rules whose promise rests on the audit alone."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from np_lightning.files import atomic_path

_STYLES = {"audited": "o--", "weighted": "o-"}


def plot_budgets(results: pd.DataFrame, main_budget: int, path: Path) -> None:
    cells = results[results["method"].isin(list(_STYLES))]
    budgets = cells["claim"].map(lambda claim: int(claim.partition("-")[2] or main_budget))
    figure = Figure((7, 4), layout="constrained")
    axes = figure.add_subplot()
    for colour, (label_set, own) in enumerate(cells.assign(budget=budgets).groupby("data", sort=False)):
        for rule, style in _STYLES.items():
            line = own[own["method"] == rule].sort_values("budget")
            axes.plot(line["budget"], line["type2"], style, color=f"C{colour}", label=f"{label_set}, {rule}")
    axes.set(xscale="log", xlabel="re-checked labels", ylabel="mean true type II error", ylim=(0, None))
    axes.set_xticks(sorted(set(budgets)), [f"{budget:,}" for budget in sorted(set(budgets))])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)
