"""A calibration in plain words, for the terminal and the report."""

from np_lightning.stats.labels import Label
from np_lightning.stats.record import Record
from np_lightning.stats.rules.interface import find_rule


def side_names(calibration: Record) -> tuple[str, str]:
    """What to call the protected side and the other one."""
    coding = calibration.coding
    if calibration.class_names:
        return calibration.class_names
    if coding.grouped:
        return " or ".join(map(_class_name, coding.protected)), "another class"
    return _class_name(coding.decisions[0]), _class_name(coding.decisions[1])


def _class_name(label: object) -> str:
    return label if isinstance(label, str) else f"class {label}"


def describe(calibration: Record) -> dict[str, str]:
    c, rule = calibration, find_rule(calibration.rule)
    protected, other = side_names(c)
    side = "below" if c.coding.mirrored else "above"
    precision = f" Scores must be computed in {_number_type(c.scoring.precision)}." if c.scoring else ""
    about = "at least " if rule.is_proved(c) else "about "
    audited = f", {c.audit.checked0 + c.audit.checked1:,} of them re-checked" if c.audit else ""
    low, high = c.type2_interval
    return {
        "Threshold": f"{c.threshold!r}. A score {side} it means {other}; any other means {protected}."
        f"{precision}",
        **_sources(c),
        "Promise": f"With probability {about}{_percent(1 - c.delta)}, at most {_percent(c.alpha)} of the "
        f"items that are truly {protected} are missed (the type I error).",
        "Cost": f"An estimated {c.type2:.1%} of the other items are taken for {protected} (the type II "
        f"error; 95% interval {low:.1%} to {high:.1%}).",
        "Basis": f"{rule.title.capitalize()}, on {c.n0:,} held-out items labelled {protected} and "
        f"{c.n1:,} others{audited}.",
        "Assumes": f"{rule.assumptions(c)} Held-out items are independent, played no part in training, and "
        "are drawn like future ones.",
    }


def score_in_words(columns: int | None, protected: tuple[Label, ...], output: str = "logits") -> str:
    """What `Coding.reduce` makes of an output."""
    if columns is None:
        return "the output"
    if columns == 2:
        column = output.replace("ies", "y").removesuffix("s")
        return f"{column} 1 minus {column} 0"
    own = ", ".join(map(str, protected))
    meaning = "the log-sum-exp" if output == "probabilities" else "the log-odds"
    return f"{meaning} of the other classes against class {own}, from the {columns} {output}"


def _sources(c: Record) -> dict[str, str]:
    if c.scoring and c.scoring.path:
        return {"Score": f"It is {c.scoring.path.score}. The labels came from {c.scoring.path.labels}."}
    if c.coding.columns and not c.scoring:
        return {"Score": f"It is {score_in_words(c.coding.columns, c.coding.protected)}."}
    return {}


def _number_type(precision: str) -> str:
    bits, _, mode = precision.partition("-")
    name = "bfloat16" if bits == "bf16" else f"float{bits}"
    return f"mixed precision with {name}" if mode == "mixed" else name


def _percent(share: float) -> str:
    return f"{100 * share:.8g}%"
