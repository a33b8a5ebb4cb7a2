"""Write the page to re-check on: one HTML file that holds its items, and asks nothing of the network.

`page.html` is its template, and `page.js` and `page.css` are copied into it. A `Form` says which items to ask
about and which answers to offer. The page saves the answers as a CSV file.
"""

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

MAX_ITEMS = 10_000
MAX_BYTES = 400 * 10**6
_BYTES_PER_ENCODED = 0.7  # base64 takes a third more

# How far the items so far may run ahead of their share of MAX_BYTES: by a share of it all, and by a factor.
_HEAD_START = 0.1
_LEEWAY = 1.2

# The keys that choose an answer. The page has other uses for the rest of the letters.
_DIGITS = "1234567890"
_LETTERS = "abdefghjklmopqrtvwxy"

_ID_DIGITS = 16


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
    first_plan = plan.plan if isinstance(plan, SecondLookPlan) else plan
    if not isinstance(first_plan, AuditPlan) or first_plan.settings is None:
        raise CalibrationError(
            "A page needs a plan that knows its settings, or a second look at its answers. Make it with "
            f"{function('plan_audit')}; with the same arguments, that gives the same plan again.",
            code="bad-setting",
        )
    has_heads = bool(first_plan.heads)
    protected = (1,) if has_heads else tuple(first_plan.settings.get("protected", [0]))
    classes_by_name = named_classes(first_plan.classes, protected, _names_by_label(classes))
    choices = choices_for(classes_by_name, protected, has_heads)
    stamp = Stamp(first_plan, choices, protected, is_second_look=isinstance(plan, SecondLookPlan))

    seed = first_plan.design.seed
    if stamp.is_second_look:  # it gets an order of its own
        seed += 1
    form = Form(stamp, plan.positions, instructions).shuffled(seed)
    answers = answers_name(path)
    item_at = _item_getter(items, first_plan.n_rows)
    write_page(path, answers, form, map(item_at, form.positions), columns, sample_rate)


def _names_by_label(classes: Mapping[Any, str] | Sequence[LabelLike] | None) -> Mapping[Any, str]:
    """Read the argument `classes`. Those that are only listed are named by their labels."""
    if isinstance(classes, Mapping):
        return classes
    if not classes:
        return {}
    return {label: str(label) for label in classes}


def _item_getter(items: Any, n_items: int) -> Callable[[int], Any]:
    """Return a function from a position to its item, however the user gave the items."""
    if hasattr(items, "calibration_dataloader"):  # a data module
        items = items.calibration_dataloader().dataset
    if callable(items):
        return items
    is_sequence = isinstance(items, Sized) and hasattr(items, "__getitem__")
    if not is_sequence or len(items) != n_items:
        instead = f"there are {len(items):,}" if isinstance(items, Sized) else f"got a {type(items).__name__}"
        raise CalibrationError(
            f"Give the {n_items:,} held-out items that the plan was made for, in their order, as a list or a "
            f"data set; {instead}.",
            code="length-mismatch",
        )
    items = as_pandas(items)
    if hasattr(items, "iloc"):  # by position, not by its index
        return items.iloc.__getitem__
    return items.__getitem__


def answers_name(page: PathLike, table: str = "") -> str:
    """Name the file that a page saves its answers in.

    It is named as the page, unless that would replace a file beside it, or the `table` of scores.
    """
    beside_page = Path(page).with_suffix(".csv")
    if beside_page.exists() or beside_page.name == Path(table).name:
        return f"{beside_page.stem}-answers.csv"
    return beside_page.name


def write_page(
    path: PathLike,
    answers: str,
    form: Form,
    items: Iterable[Any],
    columns: Sequence[str] | None = None,
    sample_rate: int | None = None,
) -> None:
    """Write the page for a form, encoding one item at a time.

    Args:
        answers: The name of the file that the page saves.
        items: The form's items, in its order.
        columns: The fields to show, if the items have fields.
        sample_rate: Says that arrays are sounds.
    """
    n_items = len(form.positions)
    if Path(path).suffix.lower() != ".html":
        raise CalibrationError(f"The page {path} must end in .html.", code="bad-output")
    if n_items == 0 or n_items > MAX_ITEMS:
        advice = " Write a sheet instead." if n_items > MAX_ITEMS else ""
        raise CalibrationError(
            f"A page holds from 1 to {MAX_ITEMS:,} items, not {n_items:,}.{advice}", code="past-limit"
        )
    encoder = Encoder(_BYTES_PER_ENCODED * MAX_BYTES / n_items, columns, sample_rate)
    encoded_items = _within_limit(map(encoder.parts, items), n_items)
    pieces = _render(form, answers, encoded_items)
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.writelines(pieces)


def _render(form: Form, answers: str, encoded_items: Iterator[list[Part]]) -> Iterator[str]:
    """Fill the template in piece by piece, so that the whole page is never in memory."""
    script = _read_resource("page.js")
    style = _read_resource("page.css")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    template = environment.from_string(_read_resource("page.html"))
    titles = [title for title, _ in form.stamp.choices]
    return template.generate(
        form=form,
        protected=_titles_that_matter(form.stamp),
        audit=_data_for_script(form, answers),
        buttons=zip(_shortcuts(form.stamp.choices), titles, strict=True),
        items=encoded_items,
        script=script,
        style=style,
        hashes=[_policy_hash(script), _policy_hash(style)],
    )


def _read_resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _policy_hash(source: str) -> str:
    """Hash a script or a style, so that the page's content security policy allows it and no other."""
    digest = hashlib.sha256(source.encode()).digest()
    return base64.b64encode(digest).decode()


def _titles_that_matter(stamp: Stamp) -> list[str]:
    """List the protected answers if there are several others, among which the page says a guess will do."""
    protected_titles = [title for title, label in stamp.choices if matching(label, stamp.protected)]
    n_others = len(stamp.choices) - len(protected_titles)
    return protected_titles if n_others > 1 else []


def _data_for_script(form: Form, answers: str) -> dict[str, Any]:
    """Gather what `page.js` needs to ask its questions, and to save the file named `answers`."""
    columns = form.own_columns(is_long=True)
    all_keys = "".join(columns[KEY])
    titles = [title for title, _ in form.stamp.choices]
    return {
        "id": hashlib.sha256(all_keys.encode()).hexdigest()[:_ID_DIGITS],
        "file": answers,
        "columns": list(columns.items()),
        "questions": [{"head": head, "column": column} for head, column in form.stamp.answer_columns.items()],
        "choices": [*titles, CANNOT_TELL],
    }


def _shortcuts(choices: Sequence[tuple[str, Label]]) -> list[str]:
    """Pick the key to press for each choice; "" once they run out.

    A class that is a digit, or is labelled by one as 1 for yes is, has that digit.
    """
    titles = [title for title, _ in choices]
    if _are_distinct_digits(titles):
        return titles
    labels = [str(label) for _, label in choices]
    if _are_distinct_digits(labels):
        return labels
    shortcuts = list(_DIGITS + _LETTERS)[: len(choices)]
    n_without = len(choices) - len(shortcuts)
    return shortcuts + [""] * n_without


def _are_distinct_digits(texts: list[str]) -> bool:
    return len(set(texts)) == len(texts) and set(texts).issubset(_DIGITS)


def _within_limit(encoded_items: Iterable[list[Part]], n_items: int) -> Iterator[list[Part]]:
    """Pass the items on, and refuse as soon as it shows that the page would be too large."""
    n_bytes = 0
    for n_done, parts in enumerate(encoded_items, start=1):
        n_bytes += sum(len(part.content) for part in parts)
        # The order is random, so the first items soon show what all would take.
        allowed_share = min(1, _HEAD_START + _LEEWAY * n_done / n_items)
        if n_bytes > allowed_share * MAX_BYTES:
            expected_bytes = n_bytes * n_items / n_done
            raise CalibrationError(
                f"The page would take about {expected_bytes / 1e6:,.0f} MB, past the limit of "
                f"{MAX_BYTES // 10**6} MB. Show less of each item, such as a shorter clip, or write a sheet "
                "instead.",
                code="past-limit",
            )
        yield parts
