"""The report: one HTML file that needs no network and runs no script."""

import base64
import io
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from np_lightning.files import PathLike, write_text
from np_lightning.report.facts import facts, identity, subgroup_facts
from np_lightning.report.plots import plot_milder_noise, plot_np_roc, plot_scores
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.results.roc import milder_noise
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.text.heads import HOW_HEADS_DECIDE
from np_lightning.stats.text.summary import describe


def _picture(plot: Callable[[Calibration, Axes], Axes], calibration: Calibration) -> str:
    figure, buffer = Figure((4.6, 3.5), layout="constrained"), io.BytesIO()
    plot(calibration, figure.add_subplot())
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _figures(calibration: Calibration) -> dict[str, Any]:
    plots = {"scores": plot_scores}
    if calibration.summary.n1:
        plots["roc"] = plot_np_roc
    # With subgroups, the pooled levels did not choose the threshold.
    adjusts = find_rule(calibration.rule).corrects_noise and calibration.m0 < 1 and not calibration.subgroups
    if adjusts:
        plots["milder"] = plot_milder_noise
    return {
        "pictures": {name: _picture(plot, calibration) for name, plot in plots.items()},
        "type1_if_clean": milder_noise(calibration).type1[-1] if adjusts else None,
    }


def write_report(
    calibration: AnyCalibration, path: PathLike, title: str = "Calibration", data: str | None = None
) -> None:
    """Write a page that states the promise, its assumptions, its cost and its warnings, for review.

    `data` names the held-out data, in place of the name that was recorded.
    """
    if isinstance(calibration, MultilabelCalibration):
        heads, statements = calibration.calibrated(), calibration.statements()
        shown: dict[str, Any] = {
            "by_head": {name: _picture(plot_scores, head) for name, head in heads.items()}
        }
        left_out = [name for name in calibration.head_names if name not in heads]
        statements["Heads"] = HOW_HEADS_DECIDE
        if left_out:
            statements["Heads"] += f" These were left out, and have no promise: {', '.join(left_out)}."
    else:
        heads, statements, shown = {"": calibration}, describe(calibration), _figures(calibration)
    statements.pop("Subgroups", None)
    caution = statements.pop("Caution", "")
    template = resources.files("np_lightning.report").joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        {"by_head": {}, "pictures": {}} | shown,
        title=title,
        warnings=list(map(str, calibration.diagnostics)),
        caution=caution,
        statements=statements,
        identity=identity(calibration, data),
        heads=heads,
        is_one_class=not any(head.n1 for head in heads.values()),
        uses_levels=[name for name, head in heads.items() if find_rule(head.rule).corrects_noise],
        facts={name: facts(head) for name, head in heads.items()},
        subgroups=[(name, subgroup_facts(head)) for name, head in heads.items() if head.subgroups],
    )
    write_text(path, page.encode(errors="backslashreplace").decode())
