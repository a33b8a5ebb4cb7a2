"""The facts of a calibration, as plain data. `calibration.Calibration` adds what can be done with them."""

from dataclasses import dataclass, field

from np_lightning.stats.audit import AuditCounts
from np_lightning.stats.labels import Coding
from np_lightning.stats.scoring_record import Scoring
from np_lightning.stats.summary import ScoreSummary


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
