"""How a model's scores were computed, as plain data, so that serving can repeat it and check it."""

from dataclasses import dataclass

from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.stored_form import added_in

FieldKey = str | int
LABELS_BY_FUNCTION = "the function labels_from"  # a stored value of `ScoringPath.labels`


@dataclass(frozen=True)
class BatchPart:
    """The form of a batch, or of one of its fields. It holds none of the user's values.

    Attributes:
        kind: tensor, text or items (a list with an entry per item), a kind of container, none or object.
        key: Its name or position in its container.
        shape: Of one item of a tensor.
        low, high: A range inside that of the real values: one for all, or one per index along `axis`.
        whole, gaps: Whether the values are whole numbers, and whether some are NaN.
        role: "required" if the scores cannot be had without the field, and "used" if they depend on it.
            "possible" if it was too uniform to tell. "handled" if it must be there, but its values do not
            matter.
    """

    kind: str
    key: FieldKey | None = None
    # Quoted whole, since Python 3.10 does not resolve a name that is quoted inside tuple[...].
    parts: "tuple[BatchPart, ...]" = added_in(2, ())
    dtype: str = added_in(2, "")
    shape: tuple[int, ...] = added_in(2, ())
    low: tuple[float, ...] = added_in(2, ())
    high: tuple[float, ...] = added_in(2, ())
    axis: int = added_in(2, 0)
    whole: bool = added_in(2, False)
    gaps: bool = added_in(2, False)
    role: str = added_in(2, "")


@dataclass(frozen=True)
class ScoringPath:
    """The way from a batch to its scores.

    Attributes:
        score, labels: What the score is and where the labels came from, in words.
        method: The module's method that gives the scores; empty for a function of the user's.
        takes, withheld_field, key_fields: What of the batch the method is given; see `ModelCall`.
        output: What the model's columns are: logits, probabilities or log-probabilities.
        label_field: The field of the loader's batches that holds the labels, if one does.
        label_slot: What must fill that field when there are no labels: nothing, an empty tensor, or zeros
            that were seen not to matter. It is "labels" if the scores depend on them.
        batch_size: Of the made-up batches behind `Scoring.probe`.
        first_scores: Those of the first held-out items, for `NPClassifier.verify`.
        parameters: A digest of all the module's parameters, saved in the checkpoint or not; empty if sharded.
        scores_from, labels_from: The names that the user gave, if any.
        repeatable: Whether the same input got the same score twice.
        per_pixel: Whether each item gets a map of scores, from an output with its classes on `class_axis`.
        per_token: Whether that map is a sequence.
    """

    score: str
    labels: str
    method: str
    takes: str
    withheld_field: FieldKey | None
    output: str
    label_field: FieldKey | None
    label_slot: str
    batch: BatchPart
    batch_size: int
    first_scores: tuple[float, ...]
    parameters: str
    scores_from: str | None = None
    labels_from: FieldKey | None = None
    repeatable: bool = True
    key_fields: tuple[FieldKey, ...] = added_in(2, ())
    per_pixel: bool = added_in(2, False)
    class_axis: int | None = added_in(2)
    per_token: bool = added_in(2, False)


@dataclass(frozen=True)
class Scoring:
    """How a model's scores were computed, so that serving can repeat it.

    Attributes:
        precision: The precision of the forward pass, in Lightning's words.
        weights_dtype: The type that the weights had in training.
        named_batches: Whether batches had named fields, as a dict has, rather than positions.
        custom: Whether a `score_fn` read the batches.
        datamodule_hooks: Whether a data module's batch-transfer hooks took part.
        input_shape, input_dtype: Of one input, where the model takes a plain tensor of numbers or pixels.
        probe: The scores of made-up items.
    """

    precision: str = "32-true"
    weights_dtype: str = "float32"
    named_batches: bool = False
    custom: bool = False
    datamodule_hooks: bool = False
    input_shape: tuple[int, ...] = ()
    input_dtype: str = ""
    probe: tuple[float, ...] = ()
    path: ScoringPath | None = added_in(2)


def score_in_words(columns: int | None, protected: tuple[Label, ...], output: str = "logits") -> str:
    """What `Coding.reduce` makes of an output."""
    if columns is None:
        return "the output"
    if not protected:
        return f"each of the {columns} outputs"
    if columns == 2:
        column = output.replace("ies", "y").removesuffix("s")
        return f"{column} 1 minus {column} 0"
    own = ", ".join(map(str, protected))
    meaning = "the log-sum-exp" if output == "probabilities" else "the log-odds"
    return f"{meaning} of the other classes against class {own}, from the {columns} {output}"
