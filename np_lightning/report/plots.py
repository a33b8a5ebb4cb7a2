"""matplotlib plots of a calibration. Each draws on `ax`, or on a new pyplot figure, and returns the axes.

A calibration keeps no scores, only a *summary*: some cutoffs, and how many items of each *side*, protected
and other, lie above each. The cutoffs are on a scale on which the protected class is low.
"""

import textwrap

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.summary import ScoreSummary, pooled_quantiles
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import require_one_head
from np_lightning.stats.results.roc import milder_noise, np_roc
from np_lightning.stats.text.words import side_names

# Colours that can be told apart under colour blindness too.
_BLUE = "#0072b2"
_ORANGE = "#e69f00"
_BLACK = "#222222"

_LONGEST_NAME = 40  # characters, in a legend

_N_BINS = 40
_SHOWN_QUANTILES = (0.001, 0.999)  # a few far-out scores would squeeze the rest into one bin
_MARGIN_SHARE = 0.02
_MARGIN_OF_EQUAL_SCORES = 0.5

_ROC_POINTS = 200
_ROC_WIDTH_IN_ALPHAS = 4
_WIDEST_ROC = 0.99
_ROC_POINT_FOR_HEIGHT = 20  # the band soars near 0, so the height is taken a tenth of the way along
_ROC_HEADROOM = 1.3
_LOWEST_ROC_PEAK = 0.01

_NOISE_TICK_INTERVALS = 4


def plot_scores(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """Plot the distribution of each label's held-out scores, with the threshold.

    Returns:
        The axes that were drawn on: `ax`, or new ones.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> plot_scores(calibration).figure.savefig("plot.png")
    """
    require_one_head(calibration)
    ax = _prepare_axes(ax)
    summary = calibration.summary
    edges = _bin_edges(summary)
    edges_on_users_scale = calibration.coding.orient(edges)
    sides = zip(
        (summary.n0, summary.n1),
        _shares_above_cutoffs(calibration),
        _side_labels(calibration),
        (_BLUE, _ORANGE),
        strict=True,
    )
    for n_items, above_cutoffs, label, colour in sides:
        if n_items == 0:
            continue
        above_edges = np.interp(edges, summary.cutoffs, above_cutoffs, left=1.0)
        steps = np.diff(above_edges).clip(max=0)
        ax.stairs(-steps, edges_on_users_scale, fill=True, alpha=0.55, color=colour, label=label)
    threshold = calibration.threshold
    ax.axvline(threshold, color=_BLACK, linestyle="--", label=f"threshold {threshold:.4g}")
    ax.set(xlabel="score", ylabel="share of the items")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _add_legend(ax)
    return ax


def plot_np_roc(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """Plot the true type II error at each true type I error, with its pointwise 95% band.

    Returns:
        The axes that were drawn on: `ax`, or new ones.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> plot_np_roc(calibration).figure.savefig("plot.png")
    """
    ax = _prepare_axes(ax)
    largest_alpha = min(_WIDEST_ROC, _ROC_WIDTH_IN_ALPHAS * calibration.alpha)
    alphas = np.linspace(largest_alpha / _ROC_POINTS, largest_alpha, _ROC_POINTS)
    band = np_roc(calibration, alphas)
    cost = calibration.type2 or 0.0

    ax.fill_between(
        band.alpha, band.low, band.high, color=_BLUE, alpha=0.2, linewidth=0, label="pointwise 95% band"
    )
    ax.plot(band.alpha, band.type2, color=_BLUE, label="estimate")
    ax.axvline(calibration.alpha, color=_BLACK, linestyle="--", label="alpha")
    ax.axhline(cost, color=_ORANGE, label="cost of this threshold")

    ax.set(xlabel="true type I error", ylabel="true type II error", xlim=(0, largest_alpha))
    peak = max(band.high[_ROC_POINT_FOR_HEIGHT], cost, _LOWEST_ROC_PEAK)
    ax.set_ylim(0, min(1, _ROC_HEADROOM * peak))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    _add_legend(ax)
    return ax


def plot_milder_noise(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """Plot about where the threshold belongs if the noise is milder than the calibration took it to be.

    Returns:
        The axes that were drawn on: `ax`, or new ones.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> plot_milder_noise(calibration).figure.savefig("plot.png")
    """
    ax = _prepare_axes(ax)
    milder = milder_noise(calibration)
    n_points = len(milder.m0)
    noise_left = np.linspace(1, 0, n_points)  # as a share of what the calibration assumed
    ax.plot(noise_left, milder.threshold, color=_BLUE, label="threshold needed (approximate)")
    ax.axhline(calibration.threshold, color=_BLACK, linestyle="--", label="stored threshold")

    points_per_tick = (n_points - 1) // _NOISE_TICK_INTERVALS
    ticked_points = range(0, n_points, points_per_tick)
    tick_labels = [f"{milder.m0[point]:.3f}\n{milder.m1[point]:.3f}" for point in ticked_points]
    ax.set_xticks(noise_left[::points_per_tick], tick_labels)
    ax.set(
        xlabel="true m0 and m1, from the levels used to clean labels", ylabel="threshold", xlim=(1.03, -0.03)
    )
    _add_legend(ax)
    return ax


def _prepare_axes(ax: Axes | None) -> Axes:
    """Make axes if there are none, and take their top and right borders away."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _add_legend(ax: Axes) -> None:
    """Put the legend above the axes, where no line can cross it."""
    legend = ax.legend(
        frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # class names may hold dollar signs


def _bin_edges(summary: ScoreSummary) -> Floats:
    """Lay equal bins over nearly all the scores, on the summary's scale."""
    low, high = pooled_quantiles(summary, _SHOWN_QUANTILES)
    margin = _MARGIN_SHARE * (high - low)
    if margin == 0:
        margin = _MARGIN_OF_EQUAL_SCORES
    return np.linspace(low - margin, high + margin, _N_BINS + 1)


def _shares_above_cutoffs(calibration: Calibration) -> tuple[Floats, Floats]:
    """Return the share of each side above each cutoff: by weight if the rule weighted them, else by count."""
    weighting = calibration.weighting
    if weighting is not None:
        return np.array(weighting.released0), np.array(weighting.released1)
    summary = calibration.summary
    protected_above, others_above = summary.counts()
    return protected_above / max(summary.n0, 1), others_above / max(summary.n1, 1)


def _side_labels(calibration: Calibration) -> list[str]:
    """Word each side's entry in the legend, such as "labelled spam (1,200)"."""
    known_as = "truly" if calibration.guarantee.holds_for_any_noise else "labelled"
    sizes = (calibration.summary.n0, calibration.summary.n1)
    labels = []
    for name, fallback, n_items in zip(side_names(calibration), ("protected", "other"), sizes, strict=True):
        size = f"{n_items:,}" if calibration.weighting is None else "weighted"
        labels.append(f"{known_as} {_drawable_name(name, fallback)} ({size})")
    return labels


def _drawable_name(name: str, fallback: str) -> str:
    """Shorten a name; or replace it if the font lacks some of its letters, which would show as boxes."""
    font_path = font_manager.findfont(font_manager.FontProperties())
    code_points = font_manager.get_font(font_path).get_charmap()
    if any(ord(letter) not in code_points for letter in name):
        return fallback
    return textwrap.shorten(name, _LONGEST_NAME, placeholder="...")
