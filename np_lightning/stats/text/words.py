"""What to call a calibration's classes and items, and how to write its numbers."""

from np_lightning.stats.records.record import Record


def side_names(record: Record) -> tuple[str, str]:
    """Name the protected side, and the other one."""
    if record.class_names:
        return record.class_names
    coding = record.coding
    if coding.grouped:
        return " or ".join(map(class_name, coding.protected)), "another class"
    protected, other = coding.decisions
    return class_name(protected), class_name(other)


def names_in_prose(record: Record) -> tuple[str, str]:
    """Name both sides for a sentence. A list of classes is just "protected", and gets a line of its own."""
    protected, other = side_names(record)
    if protects_a_list(record):
        return "protected", other
    return protected, other


def protects_a_list(record: Record) -> bool:
    """Tell whether several classes are protected, with no one name for them all."""
    return len(record.coding.protected) > 1 and not record.class_names


def class_name(label: object) -> str:
    return label if isinstance(label, str) else f"class {label}"


def capitalise_class(text: str) -> str:
    """Start a sentence with "Class" if it starts with a numbered one. A user's own name keeps its case."""
    return f"Class {text.removeprefix('class ')}" if text.startswith("class ") else text


def item_name(record: Record) -> str:
    """Return "items", "pixels" or "tokens"."""
    if record.scoring and record.scoring.path and record.scoring.path.per_token:
        return "tokens"
    if record.weighting and record.weighting.masks:
        return "pixels"
    return "items"


def percent(share: float) -> str:
    return f"{100 * share:.8g}%"


def rounded(threshold: float) -> str:
    """Write a threshold in four digits, and in full too if that loses any."""
    short = f"{threshold:.4g}"
    if float(short) == threshold:
        return short
    return f"About {short} (exactly {threshold!r})"


def with_interval(share: float | None, interval: tuple[float, float]) -> str:
    if share is None:
        return "unknown"
    low, high = interval
    return f"{share:.1%} ({low:.1%} to {high:.1%})"
