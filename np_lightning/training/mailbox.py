"""Carry results from spawned processes back to the one that called `fit`.

Lightning hands the parent only weights and metrics, and calls no callback hook there.
"""

import json
import os
import tempfile
import uuid
import weakref
from pathlib import Path

from np_lightning.stats.multilabel import calibration_from_dict
from np_lightning.stats.provenance import with_provenance
from np_lightning.training.run_results import RunResults


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class Mailbox:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self.path = Path(tempfile.gettempdir(), f"np-lightning-{uuid.uuid4().hex}.json")
        weakref.finalize(self, _discard, self.path, self.owner)

    def send(self, run: RunResults) -> None:
        """Leave the run's results for the owner; in the owner's own process there is nothing to do."""
        if os.getpid() == self.owner:
            return
        results = {weights: with_provenance(calibration) for weights, calibration in run.by_weights.items()}
        handle, scratch = tempfile.mkstemp(dir=self.path.parent)  # readable by this user alone
        with open(handle, "w", encoding="utf-8") as stream:
            json.dump({"final": run.final, "results": results}, stream)
        os.replace(scratch, self.path)

    def deliver(self, run: RunResults, in_any_process: bool = False) -> None:
        """Move waiting results into the owner's `run`. A later spawned run may read them too."""
        if os.getpid() != self.owner and not in_any_process:
            return
        try:
            letter = json.loads(self.path.read_text(encoding="utf-8"))
        except FileNotFoundError:
            return
        run.by_weights = {
            weights: calibration_from_dict(stored) for weights, stored in letter["results"].items()
        }
        run.final = letter["final"]
        _discard(self.path, self.owner)
