"""What one callback knows about a run."""

from dataclasses import dataclass, field

from np_lightning.stats.results.multilabel import AnyCalibration


@dataclass
class RunResults:
    """One callback's results.

    Attributes:
        by_weights: Calibrations by the fingerprint of their weights, and `final` that of the final ones.
        written: The files that were dealt with, and whether each got its calibration.
    """

    by_weights: dict[str, AnyCalibration] = field(default_factory=dict)
    final: str | None = None
    written: dict[str, bool] = field(default_factory=dict)
