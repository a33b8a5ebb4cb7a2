"""The facts of a calibration, as plain data. `calibration.Calibration` adds what can be done with them."""

from dataclasses import dataclass, field

from np_lightning.stats.audit import AuditCounts
from np_lightning.stats.labels import Coding
from np_lightning.stats.summary import ScoreSummary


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
        probe: The model's scores for made-up inputs of that form.
    """

    precision: str = "32-true"
    weights_dtype: str = "float32"
    named_batches: bool = False
    custom: bool = False
    datamodule_hooks: bool = False
    input_shape: tuple[int, ...] = ()
    input_dtype: str = ""
    probe: tuple[float, ...] = ()


@dataclass(frozen=True)
class Record:
    """`Calibration` documents the fields."""

    threshold: float
    rule: str
    alpha: float
    delta: float
    m0: float
    m1: float
    epsilon: float
    seed: int | None
    n0: int
    n1: int
    n_threshold: int
    type2: float
    type2_interval: tuple[float, float]
    coding: Coding
    summary: ScoreSummary = field(repr=False)
    warnings: tuple[str, ...] = ()
    audit: AuditCounts | None = None
    audit_delta: float = 0.0
    scoring: Scoring | None = None
    class_names: tuple[str, str] | None = None
    score_column: str | None = None
    name: str | None = None
