"""Draw the README's picture: python scripts/draw_idea.py docs/idea.png."""

import sys
from typing import cast

import numpy as np
from matplotlib.figure import Figure

import np_lightning as npl
from np_lightning.stats.settings import RuleName

if __name__ == "__main__":
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 20_000)
    true = labels ^ (rng.random(len(labels)) < 0.07)
    scores, edges = rng.normal(3.0 * true), np.linspace(-3.5, 6.5, 70)
    figure = Figure((8, 2.7), layout="constrained")
    ax = figure.add_subplot(
        xticks=[], yticks=[], xlabel="the model's score: everything left of the line is flagged"
    )
    ax.spines[["top", "right", "left"]].set_visible(False)
    for label, name, colour, x in (
        (0, "labelled tumour", "#0072b2", -2.2),
        (1, "labelled normal", "#e69f00", 5.2),
    ):
        ax.hist(scores[labels == label], edges.tolist(), color=colour, alpha=0.6)
        ax.text(x, 700, name, color=colour, ha="center", weight="bold")
    ax.annotate("wrong labels, not misses", (3.2, 60), (4.7, 330), arrowprops={"arrowstyle": "->"})
    for rule, name, style, side in (
        ("exact", "np-lightning", "-", "right"),
        ("original", "trusting the labels", ":", "left"),
    ):
        found = npl.calibrate(
            scores, labels, alpha=0.1, delta=0.1, m0=0.93, m1=0.07, rule=cast(RuleName, rule)
        )
        errors = found.errors(scores, true)
        text = f"{name}\n{1 - errors['type1']:.0%} of tumours found, {errors['type2']:.0%} false alarms"
        ax.axvline(found.threshold, color="#222222", linestyle=style)
        ax.text(found.threshold + (0.1 if side == "left" else -0.1), 1480, text, ha=side, va="top")
    ax.set_ylim(0, 1500)
    figure.savefig(sys.argv[1], dpi=110, metadata={"Software": None})
