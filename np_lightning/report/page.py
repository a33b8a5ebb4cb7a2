"""The report: one HTML file that needs no network and runs no script."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib import resources

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from np_lightning.files import PathLike, write_text
from np_lightning.report.plots import plot_milder_noise, plot_np_roc, plot_scores
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.roc import milder_noise
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.wording import describe


def _picture(plot: Callable[[Calibration, Axes], Axes], calibration: Calibration) -> str:
    figure, buffer = Figure((4.6, 3.3), layout="constrained"), io.BytesIO()
    plot(calibration, figure.add_subplot())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's text shows such names in full
        figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def write_report(calibration: Calibration, path: PathLike, title: str = "Calibration") -> None:
    """Write a page that states the promise, its assumptions, its cost and its warnings, for review."""
    rule = find_rule(calibration.rule)
    plots = {"scores": plot_scores}
    if calibration.summary.n1:
        plots["roc"] = plot_np_roc
    adjusts = rule.corrects_noise and calibration.m0 < 1
    if adjusts:
        plots["milder"] = plot_milder_noise
    template = resources.files("np_lightning.report").joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=title.encode(errors="backslashreplace").decode(),
        calibration=calibration,
        rule=rule,
        statements=describe(calibration),
        pictures={name: _picture(plot, calibration) for name, plot in plots.items()},
        type1_if_clean=milder_noise(calibration).type1[-1] if adjusts else None,
    )
    write_text(path, page)
