"""matplotlib plots of a calibration. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

import textwrap

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import require_one_head
from np_lightning.stats.results.roc import milder_noise, np_roc
from np_lightning.stats.text.words import side_names

_PROTECTED, _OTHER, _CHOSEN = "#0072b2", "#e69f00", "#222222"  # told apart under colour blindness too


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes) -> Axes:
    """Above the axes, where no line can cross it."""
    legend = ax.legend(
        frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # class names may hold dollar signs
    return ax


def _drawable(name: str, otherwise: str) -> str:
    """A name that the font lacks letters for would show as boxes."""
    letters = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    return (
        textwrap.shorten(name, 40, placeholder="...") if all(ord(c) in letters for c in name) else otherwise
    )


def plot_scores(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """The distribution of each label's held-out scores, with the threshold.

    Returns:
        The axes that were drawn on: `ax`, or new ones.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> plot_scores(calibration).figure.savefig("plot.png")
    """
    require_one_head(calibration)
    ax, summary = _axes(ax), calibration.summary
    cutoffs, sign = np.array(summary.cutoffs), calibration.coding.orient(1)
    # A few far-out scores would squeeze the rest into one bin.
    pooled = 1 - np.add(*summary.counts()) / (summary.n0 + summary.n1)
    low, high = cutoffs[np.searchsorted(pooled, [0.001, 0.999])]
    margin = 0.02 * (high - low) or 0.5
    edges = np.linspace(low - margin, high + margin, 41)
    sizes, weighting = (summary.n0, summary.n1), calibration.weighting
    prefix = "truly" if calibration.guarantee.holds_for_any_noise else "labelled"
    shares_above = np.array(summary.counts()) / np.maximum(sizes, 1)[:, None]
    if weighting is not None:
        shares_above = np.array([weighting.released0, weighting.released1])
    names = map(_drawable, side_names(calibration), ("protected", "other"))
    for above, n, name, colour in zip(shares_above, sizes, names, (_PROTECTED, _OTHER), strict=True):
        if not n:
            continue
        shares = -np.diff(np.interp(edges, cutoffs, above, left=float(n > 0))).clip(max=0)
        label = f"{prefix} {name} ({'weighted' if weighting else f'{n:,}'})"
        ax.stairs(shares, sign * edges, fill=True, alpha=0.55, color=colour, label=label)
    ax.axvline(
        calibration.threshold, color=_CHOSEN, linestyle="--", label=f"threshold {calibration.threshold:.4g}"
    )
    ax.set(xlabel="score", ylabel="share of the items")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return _legend(ax)


def plot_np_roc(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """The true type II error at each true type I error, with its pointwise 95% band.

    Returns:
        The axes that were drawn on: `ax`, or new ones.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> plot_np_roc(calibration).figure.savefig("plot.png")
    """
    ax, widest = _axes(ax), min(0.99, 4 * calibration.alpha)
    band = np_roc(calibration, np.linspace(widest / 200, widest, 200))
    ax.fill_between(
        band.alpha, band.low, band.high, color=_PROTECTED, alpha=0.2, linewidth=0, label="pointwise 95% band"
    )
    ax.plot(band.alpha, band.type2, color=_PROTECTED, label="estimate")
    ax.axvline(calibration.alpha, color=_CHOSEN, linestyle="--", label="alpha")
    cost = calibration.type2 or 0.0
    ax.axhline(cost, color=_OTHER, label="cost of this threshold")
    ax.set(xlabel="true type I error", ylabel="true type II error", xlim=(0, widest))
    ax.set_ylim(0, min(1, 1.3 * max(band.high[20], cost, 0.01)))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return _legend(ax)


def plot_milder_noise(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """About where the threshold belongs if the noise is milder than the calibration took it to be.

    Returns:
        The axes that were drawn on: `ax`, or new ones.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> plot_milder_noise(calibration).figure.savefig("plot.png")
    """
    ax, milder = _axes(ax), milder_noise(calibration)
    remaining = np.linspace(1, 0, len(milder.m0))
    ax.plot(remaining, milder.threshold, color=_PROTECTED, label="threshold needed (approximate)")
    ax.axhline(calibration.threshold, color=_CHOSEN, linestyle="--", label="stored threshold")
    ticks = slice(None, None, (len(remaining) - 1) // 4)
    ax.set_xticks(
        remaining[ticks],
        [f"{m0:.3f}\n{m1:.3f}" for m0, m1 in zip(milder.m0[ticks], milder.m1[ticks], strict=True)],
    )
    ax.set(
        xlabel="true m0 and m1, from the levels used to clean labels", ylabel="threshold", xlim=(1.03, -0.03)
    )
    return _legend(ax)
