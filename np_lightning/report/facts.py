"""The report's tables, as text by heading."""

import hashlib
import json
from datetime import date

from np_lightning import __version__
from np_lightning.stats.records.audit_design import AIMED
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.multilabel import AnyCalibration
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.text.summary import certainty, percent, with_interval


def identity(calibration: AnyCalibration, data: str | None) -> dict[str, str]:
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


def facts(c: Calibration) -> dict[str, str]:
    rule, summary, (above0, above1) = find_rule(c.rule), c.summary, c.counts_at_threshold()
    type1, kind = rule.type1_error(c, 0.025, c.threshold_position()), rule.summary_classes.capitalize()
    wrong = c.audit and c.audit.checked0 - c.audit.true0 + c.audit.true1
    aimed = "; aimed, so not their share" if c.weighting and c.weighting.audit == AIMED else ""
    among = " of those re-checked" if rule.needs_audit else ""
    return {
        "Sensitivity, promised": f"at least {percent(1 - c.alpha)}, with probability {certainty(c)}",
        "Sensitivity, estimated": _complement(float(type1.value), (float(type1.low), float(type1.high))),
        "Specificity, estimated": _complement(c.type2 if summary.n1 else None, c.type2_interval),
        f"{kind} protected: flagged": f"{summary.n0 - above0:,} of {summary.n0:,}",
        f"{kind} other: flagged": f"{summary.n1 - above1:,} of {summary.n1:,}",
        "Share flagged": f"{1 - (above0 + above1) / (summary.n0 + summary.n1):.1%}{among}",
        "Wrong labels found": f"{wrong:,} of {c.audit.checked0 + c.audit.checked1:,} re-checked{aimed}"
        if c.audit
        else "none re-checked",
    }


def subgroup_facts(c: Calibration) -> dict[str, dict[str, str]]:
    return {
        part.name: {
            "Protected": f"{part.n0:,}",
            "Others": f"{part.n1:,}",
            **({"m0, m1": f"{part.m0:.4g}, {part.m1:.4g}"} if find_rule(c.rule).corrects_noise else {}),
            "Sensitivity": _complement(part.type1, part.type1_interval),
            "Specificity": _complement(part.type2, part.type2_interval),
            "Threshold alone": f"{part.threshold:.4g}{' (sets it)' if part.threshold == c.threshold else ''}",
        }
        for part in c.subgroups
    }
