"""The page to re-check on: one HTML file that holds its items, and asks nothing of the network."""

import base64
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from np_lightning.files import PathLike, atomic_path
from np_lightning.recheck.form import CANNOT_TELL, KEY, Form, Stamp, choices_for, named_classes
from np_lightning.recheck.media import Encoder, Part
from np_lightning.stats.audits.plan import AuditPlan
from np_lightning.stats.audits.second_look import SecondLookPlan
from np_lightning.stats.inputs.head_columns import as_pandas
from np_lightning.stats.inputs.types import LabelLike
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.problem.spelling import matching
from np_lightning.stats.records.coding import Label

MAX_ITEMS, MAX_BYTES = 10_000, 400 * 10**6
_BYTES_PER_ENCODED = 0.7  # base64 takes a third more
_DIGITS, _LETTERS = "1234567890", "abdefghjklmopqrtvwxy"  # the page has other uses for the rest


def write_recheck_page(
    plan: AuditPlan | SecondLookPlan,
    items: Any,
    path: PathLike,
    *,
    instructions: str = "",
    classes: Mapping[Any, str] | Sequence[LabelLike] | None = None,
    columns: Sequence[str] | None = None,
    sample_rate: int | None = None,
) -> None:
    """Write a page on which someone re-checks a plan's items, one key press each, with nothing installed.

    It holds no score, label, file name or position. `read_answers` reads the file that it saves.

    Args:
        plan: From `plan_audit` or `plan_second_look`.
        items: All the held-out items, in their order: a list, data set, data frame or data module, or a
            function of the position. Each is a picture, a sound, the path of one, a text, or a row of such
            fields. Of a tuple, such as (image, label), only the first entry is shown.
        instructions: Shown to the re-checker, as plain text.
        classes: The name to show for each label. Without labels, the classes to choose from.
        columns: The fields to show, if the items have fields.
        sample_rate: Says that arrays are sounds.

    Raises:
        CalibrationError: If an item cannot be shown, or past the limit of 10,000 items or 400 MB.

    Examples:
        >>> import numpy as np
        >>> import np_lightning as npl
        >>> labels = np.arange(4000) % 2
        >>> scores = np.random.default_rng(0).normal(3 * labels)
        >>> plan = npl.plan_audit(scores, labels, 300, alpha=0.1, delta=0.1)
        >>> write_recheck_page(plan, lambda at: f"Item {at}", "recheck.html", classes={0: "spam", 1: "ham"})
    """
    first = plan.plan if isinstance(plan, SecondLookPlan) else plan
    if not isinstance(first, AuditPlan) or first.settings is None:
        raise CalibrationError(
            "A page needs a plan that knows its settings, or a second look at its answers. Make it with "
            f"{function('plan_audit')}; with the same arguments, that gives the same plan again.",
            code="bad-setting",
        )
    protected = (1,) if first.heads else tuple(first.settings.get("protected", [0]))
    names = classes if isinstance(classes, Mapping) else {own: str(own) for own in classes or ()}
    choices = choices_for(named_classes(first.classes, protected, names), protected, bool(first.heads))
    stamp = Stamp(first, choices, protected, is_second_look=first is not plan)
    form = Form(stamp, plan.positions, instructions).shuffled(first.design.seed + stamp.is_second_look)
    write_page(
        path,
        answers_name(path),
        form,
        map(_by_position(items, first.n_rows), form.positions),
        columns,
        sample_rate,
    )


def _by_position(items: Any, n_items: int) -> Callable[[int], Any]:
    if hasattr(items, "calibration_dataloader"):
        items = items.calibration_dataloader().dataset
    if callable(items):
        return items
    if not (isinstance(items, Sized) and hasattr(items, "__getitem__")) or len(items) != n_items:
        found = f"there are {len(items):,}" if isinstance(items, Sized) else f"got a {type(items).__name__}"
        raise CalibrationError(
            f"Give the {n_items:,} held-out items that the plan was made for, in their order, as a list or a "
            f"data set; {found}.",
            code="length-mismatch",
        )
    items = as_pandas(items)
    return getattr(items, "iloc", items).__getitem__


def answers_name(page: PathLike, table: str = "") -> str:
    """The page's own, unless that would replace a file beside it, such as the table of scores."""
    own = Path(page).with_suffix(".csv")
    return f"{own.stem}-answers.csv" if own.exists() or own.name == Path(table).name else own.name


def write_page(
    path: PathLike,
    answers: str,
    form: Form,
    items: Iterable[Any],
    columns: Sequence[str] | None = None,
    sample_rate: int | None = None,
) -> None:
    """`items` are in the form's order. `answers` is the name of the file that the page saves."""
    n = len(form.positions)
    if Path(path).suffix.lower() != ".html":
        raise CalibrationError(f"The page {path} must end in .html.", code="bad-output")
    if not 0 < n <= MAX_ITEMS:
        raise CalibrationError(
            f"A page holds from 1 to {MAX_ITEMS:,} items, not {n:,}."
            + (" Write a sheet instead." if n else ""),
            code="past-limit",
        )
    cells = form.own_columns(is_long=True)
    script, style, template = (
        resources.files(__package__).joinpath(f"page.{kind}").read_text("utf-8")
        for kind in ("js", "css", "html")
    )
    choices = [title for title, _ in form.stamp.choices]
    protected = [title for title, label in form.stamp.choices if matching(label, form.stamp.protected)]
    audit = {
        "id": hashlib.sha256("".join(cells[KEY]).encode()).hexdigest()[:16],
        "file": answers,
        "columns": list(cells.items()),
        "questions": [{"head": head, "column": own} for head, own in form.stamp.answer_columns.items()],
        "choices": [*choices, CANNOT_TELL],
    }
    encoder = Encoder(_BYTES_PER_ENCODED * MAX_BYTES / n, columns, sample_rate)
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .generate(
            form=form,
            protected=protected if len(choices) > len(protected) + 1 else [],
            audit=audit,
            buttons=zip(_keys(form.stamp.choices), choices, strict=True),
            items=_within_limit(map(encoder.parts, items), n),
            script=script,
            style=style,
            hashes=[
                base64.b64encode(hashlib.sha256(own.encode()).digest()).decode() for own in (script, style)
            ],
        )
    )
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.writelines(page)


def _keys(choices: Sequence[tuple[str, Label]]) -> list[str]:
    """A class that is a digit, or is labelled by one as 1 for yes is, has that digit."""
    for own in ([title for title, _ in choices], [str(label) for _, label in choices]):
        if len(set(own)) == len(own) and all(len(key) == 1 and key in _DIGITS for key in own):
            return own
    return [*_DIGITS, *_LETTERS, *[""] * len(choices)][: len(choices)]


def _within_limit(items: Iterable[list[Part]], n: int) -> Iterator[list[Part]]:
    size = 0
    for done, parts in enumerate(items, 1):
        size += sum(len(part.content) for part in parts)
        # The order is random, so the first items soon show what all would take.
        if size > min(1, 0.1 + 1.2 * done / n) * MAX_BYTES:
            raise CalibrationError(
                f"The page would take about {size * n / done / 1e6:,.0f} MB, past the limit of "
                f"{MAX_BYTES // 10**6} MB. Show less of each item, such as a shorter clip, or write a sheet "
                "instead.",
                code="past-limit",
            )
        yield parts
