"""Write the report: one HTML file that needs no network and runs no script.

This file gathers the texts, tables and pictures, and `page.html` lays them out. A table's row is a dict from
each column's heading to its cell. A calibration of a single label is shown as one head, whose name is "".
"""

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

_PICTURE_INCHES = (4.6, 3.5)
_PICTURE_DPI = 160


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
        heads = calibration.calibrated()
        statements = calibration.statements()
        statements["Heads"] = _statement_on_heads(calibration)
        figures = _figures_of_heads(heads)
    else:
        heads = {"": calibration}
        statements = describe(calibration)
        figures = _figures_of_one_label(calibration)
    # These two have sections of their own.
    statements.pop("Subgroups", None)
    condition = statements.pop("Condition", "")

    source = resources.files("np_lightning.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    page = template.render(
        figures,
        title=title,
        warnings=list(map(str, calibration.diagnostics)),
        condition=condition,
        statements=statements,
        identity=_identity(calibration, data),
        heads=heads,
        is_one_class=not any(head.n1 for head in heads.values()),
        uses_levels=[name for name, head in heads.items() if head.guarantee.uses_noise_levels],
        facts={name: _head_row(head) for name, head in heads.items()},
        subgroups=[(name, _subgroup_rows(head)) for name, head in heads.items() if head.subgroups],
    )
    # A file's name may hold bytes that are no Unicode.
    write_text(path, page.encode(errors="backslashreplace").decode())


def _statement_on_heads(calibration: MultilabelCalibration) -> str:
    """Say how the heads decide, and which of them have no promise."""
    calibrated = calibration.calibrated()
    left_out = [name for name in calibration.head_names if name not in calibrated]
    if not left_out:
        return HOW_HEADS_DECIDE
    return f"{HOW_HEADS_DECIDE} These were left out, and have no promise: {', '.join(left_out)}."


def _identity(calibration: AnyCalibration, data_name: str | None) -> dict[str, str]:
    """List what ties the report to its data, model and calibration, by heading."""
    provenance = calibration.provenance
    made_on = ""
    scores_digest = ""
    if provenance is not None:
        made_on = f"{provenance.date}, by np-lightning {provenance.version}"
        scores_digest = provenance.digest
        if not data_name:
            data_name = provenance.data
    parameters = None
    if calibration.scoring is not None and calibration.scoring.path is not None:
        parameters = calibration.scoring.path.parameters
    as_json = json.dumps(calibration.to_dict(), sort_keys=True)

    entries = {
        "Held-out data": data_name or "Its name was not recorded.",
        "Calibrated": made_on,
        "This report": f"{date.today().isoformat()}, by np-lightning {__version__}",
        "Scores, SHA-256": scores_digest or "Not recorded.",
        "Model's parameters": parameters,
        "Calibration, SHA-256": hashlib.sha256(as_json.encode()).hexdigest(),
    }
    return {heading: text for heading, text in entries.items() if text}


def _head_row(calibration: Calibration) -> dict[str, str]:
    """Make a head's row of the main table."""
    return {
        **_rate_cells(calibration),
        **_flagged_cells(calibration),
        "Wrong labels found": _wrong_labels_text(calibration),
    }


def _rate_cells(calibration: Calibration) -> dict[str, str]:
    """State the promised sensitivity, and the estimates at the threshold."""
    guarantee = calibration.guarantee
    promised = f"at least {percent(1 - guarantee.goal.level)}, with probability {certainty(guarantee)}"
    type1 = Estimates(calibration, guarantee).type1(TAIL_OF_95, calibration.threshold_position())
    type2 = calibration.type2 if calibration.summary.n1 else None
    precision = "unknown"
    if calibration.precision is not None:
        precision = f"{calibration.precision:.1%}, at a prevalence of {calibration.prevalence:.1%}"
    return {
        "Sensitivity, promised": promised,
        "Sensitivity, estimated": _complement(float(type1.value), (float(type1.low), float(type1.high))),
        "Specificity, estimated": _complement(type2, calibration.type2_interval),
        "Precision, estimated": precision,
    }


def _flagged_cells(calibration: Calibration) -> dict[str, str]:
    """Count the held-out items that the threshold flags: of each side, and of all."""
    n_protected = calibration.summary.n0
    n_others = calibration.summary.n1
    protected_released, others_released = calibration.counts_at_threshold()
    share_flagged = 1 - (protected_released + others_released) / (n_protected + n_others)
    if calibration.guarantee.counts_audit_alone:
        known_as = "Truly"
        among = " of those re-checked"
    else:
        known_as = "Labelled"
        among = ""
    return {
        f"{known_as} protected: flagged": f"{n_protected - protected_released:,} of {n_protected:,}",
        f"{known_as} other: flagged": f"{n_others - others_released:,} of {n_others:,}",
        "Share flagged": f"{share_flagged:.1%}{among}",
    }


def _wrong_labels_text(calibration: Calibration) -> str:
    """Say how many of the re-checked labels were wrong."""
    audit = calibration.audit
    if audit is None:
        return "none re-checked"
    # `true0` and `true1` count the truly protected items, among those labelled protected and other.
    n_wrong = audit.checked0 - audit.true0 + audit.true1
    text = f"{n_wrong:,} of {audit.checked0 + audit.checked1:,} re-checked"
    if calibration.weighting is not None and calibration.weighting.audit == AIMED:
        text += "; aimed, so this is not the labels' error rate"
    return text


def _subgroup_rows(calibration: Calibration) -> dict[str, dict[str, str]]:
    """Make each subgroup's row, by its name."""
    rows = {}
    for subgroup in calibration.subgroups:
        row = {"Protected": f"{subgroup.n0:,}", "Others": f"{subgroup.n1:,}"}
        if calibration.guarantee.uses_noise_levels:
            row["m0, m1"] = f"{subgroup.m0:.4g}, {subgroup.m1:.4g}"
        row["Sensitivity"] = _complement(subgroup.type1, subgroup.type1_interval)
        row["Specificity"] = _complement(subgroup.type2, subgroup.type2_interval)
        remark = " (sets it)" if subgroup.threshold == calibration.threshold else ""
        row["Threshold alone"] = f"{subgroup.threshold:.4g}{remark}"
        rows[subgroup.name] = row
    return rows


def _complement(error: float | None, interval: tuple[float, float]) -> str:
    """Word one minus an error rate, with its interval: type I gives sensitivity, and type II specificity."""
    lowest_error, highest_error = interval
    rate = None if error is None else 1 - error
    return with_interval(rate, (1 - highest_error, 1 - lowest_error))


def _figures_of_heads(heads: dict[str, Calibration]) -> dict[str, Any]:
    """Draw each head's scores, and return the template's variables for them."""
    by_head = {name: _picture_url(plot_scores, head) for name, head in heads.items()}
    return {"by_head": by_head, "pictures": {}}


def _figures_of_one_label(calibration: Calibration) -> dict[str, Any]:
    """Draw each plot that applies, and return the template's variables for them."""
    pictures = {"scores": _picture_url(plot_scores, calibration)}
    if calibration.summary.n1:
        pictures["roc"] = _picture_url(plot_np_roc, calibration)
    type1_if_clean = None
    # With subgroups, the pooled levels did not choose the threshold.
    if calibration.guarantee.takes_credit_for_noise and not calibration.subgroups:
        pictures["milder"] = _picture_url(plot_milder_noise, calibration)
        type1_if_clean = milder_noise(calibration).type1[-1]
    return {"by_head": {}, "pictures": pictures, "type1_if_clean": type1_if_clean}


def _picture_url(plot: Callable[[Calibration, Axes], Axes], calibration: Calibration) -> str:
    """Draw a plot, and return it as the data URL of a PNG file."""
    figure = Figure(_PICTURE_INCHES, layout="constrained")
    plot(calibration, figure.add_subplot())
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_PICTURE_DPI, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
