"""The report: one HTML file that needs no network and runs no script."""

import base64
import hashlib
import io
import json
from collections.abc import Callable
from datetime import date
from importlib import resources
from typing import Any

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from np_lightning import __version__
from np_lightning.files import PathLike, write_text
from np_lightning.report.plots import plot_milder_noise, plot_np_roc, plot_scores
from np_lightning.stats.promise.estimates import TAIL_OF_95, Estimates
from np_lightning.stats.records.audit_design import AIMED
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.results.roc import milder_noise
from np_lightning.stats.text.conditions import certainty
from np_lightning.stats.text.heads import HOW_HEADS_DECIDE
from np_lightning.stats.text.summary import describe
from np_lightning.stats.text.words import percent, with_interval


def _identity(calibration: AnyCalibration, data: str | None) -> dict[str, str]:
    made, path = calibration.provenance, calibration.scoring.path if calibration.scoring else None
    rows = {
        "Held-out data": data or (made and made.data) or "Its name was not recorded.",
        "Calibrated": made and f"{made.date}, by np-lightning {made.version}",
        "This report": f"{date.today().isoformat()}, by np-lightning {__version__}",
        "Scores, SHA-256": (made and made.digest) or "Not recorded.",
        "Model's parameters": path and path.parameters,
        "Calibration, SHA-256": hashlib.sha256(
            json.dumps(calibration.to_dict(), sort_keys=True).encode()
        ).hexdigest(),
    }
    return {heading: text for heading, text in rows.items() if text}


def _complement(error: float | None, interval: tuple[float, float]) -> str:
    return with_interval(None if error is None else 1 - error, (1 - interval[1], 1 - interval[0]))


def _facts(c: Calibration) -> dict[str, str]:
    guarantee, summary, (above0, above1) = c.guarantee, c.summary, c.counts_at_threshold()
    type1 = Estimates(c, guarantee).type1(TAIL_OF_95, c.threshold_position())
    kind = "Truly" if guarantee.counts_audit_alone else "Labelled"
    wrong = c.audit and c.audit.checked0 - c.audit.true0 + c.audit.true1
    aimed = (
        "; aimed, so this is not the labels' error rate" if c.weighting and c.weighting.audit == AIMED else ""
    )
    among = " of those re-checked" if guarantee.counts_audit_alone else ""
    promised = f"at least {percent(1 - guarantee.goal.level)}, with probability {certainty(guarantee)}"
    return {
        "Sensitivity, promised": promised,
        "Sensitivity, estimated": _complement(float(type1.value), (float(type1.low), float(type1.high))),
        "Specificity, estimated": _complement(c.type2 if summary.n1 else None, c.type2_interval),
        "Precision, estimated": "unknown"
        if c.precision is None
        else f"{c.precision:.1%}, at a prevalence of {c.prevalence:.1%}",
        f"{kind} protected: flagged": f"{summary.n0 - above0:,} of {summary.n0:,}",
        f"{kind} other: flagged": f"{summary.n1 - above1:,} of {summary.n1:,}",
        "Share flagged": f"{1 - (above0 + above1) / (summary.n0 + summary.n1):.1%}{among}",
        "Wrong labels found": f"{wrong:,} of {c.audit.checked0 + c.audit.checked1:,} re-checked{aimed}"
        if c.audit
        else "none re-checked",
    }


def _subgroup_facts(c: Calibration) -> dict[str, dict[str, str]]:
    return {
        part.name: {
            "Protected": f"{part.n0:,}",
            "Others": f"{part.n1:,}",
            **({"m0, m1": f"{part.m0:.4g}, {part.m1:.4g}"} if c.guarantee.uses_noise_levels else {}),
            "Sensitivity": _complement(part.type1, part.type1_interval),
            "Specificity": _complement(part.type2, part.type2_interval),
            "Threshold alone": f"{part.threshold:.4g}{' (sets it)' if part.threshold == c.threshold else ''}",
        }
        for part in c.subgroups
    }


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
    adjusts = calibration.guarantee.takes_credit_for_noise and not calibration.subgroups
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

    Raises:
        OSError: If the file cannot be written.

    Examples:
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> write_report(calibration, "report.html")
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
    condition = statements.pop("Condition", "")
    template = resources.files("np_lightning.report").joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        {"by_head": {}, "pictures": {}} | shown,
        title=title,
        warnings=list(map(str, calibration.diagnostics)),
        condition=condition,
        statements=statements,
        identity=_identity(calibration, data),
        heads=heads,
        is_one_class=not any(head.n1 for head in heads.values()),
        uses_levels=[name for name, head in heads.items() if head.guarantee.uses_noise_levels],
        facts={name: _facts(head) for name, head in heads.items()},
        subgroups=[(name, _subgroup_facts(head)) for name, head in heads.items() if head.subgroups],
    )
    write_text(path, page.encode(errors="backslashreplace").decode())
