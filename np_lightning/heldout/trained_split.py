"""Give one of our held-out parts the split that a checkpoint was trained on.

Version 0.1.0 split groups by fixed counts, so the same program would now hold out items that it trained on.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from np_lightning.heldout.datamodule import SplitPart
from np_lightning.runtime.compat import Loader
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.sampling.split_copies import split_digest


@dataclass(frozen=True)
class TrainedSplit:
    """What a checkpoint tells of it.

    Attributes:
        digests: Of its training side, as a data module or the callback stored them.
        by_fixed_counts: Whether its calibration is of that version, or had such a split.
    """

    digests: tuple[str, ...]
    by_fixed_counts: bool

    @classmethod
    def of(cls, checkpoint: Mapping[str, Any]) -> "TrainedSplit":
        states = [*checkpoint.values(), *checkpoint.get("callbacks", {}).values()]
        found = [state.get("split") for state in states if isinstance(state, dict)]
        entry = checkpoint.get("np_calibration")
        by_fixed_counts = isinstance(entry, dict) and (
            "request" not in entry or entry.get("sample_design", {}).get("split_method") == "stratified"
        )
        return cls(tuple(digest for digest in found if isinstance(digest, str)), by_fixed_counts)

    def restore(self, loader: Loader) -> list[Diagnostic]:
        part = getattr(loader, "dataset", None)
        if not isinstance(part, SplitPart) or part.splitter is None or digest_of(loader) in self.digests:
            return []
        if found := next(filter(None, map(part.splitter.as_trained, self.digests)), None):
            part.hold_out(found)
        elif part.splitter.method is None and part.splitter.groups is not None:
            if not self.by_fixed_counts:
                return [diagnose("split-unconfirmed")]
            part.hold_out(part.splitter.split("stratified"))
        return []


def digest_of(loader: Loader) -> str | None:
    """Of the training side, if this is the held-out side of one of our splits."""
    part = getattr(loader, "dataset", None)
    if not isinstance(part, SplitPart) or part.splitter is None or part.split is None:
        return None
    return split_digest(part.split.train, part.splitter.names)
