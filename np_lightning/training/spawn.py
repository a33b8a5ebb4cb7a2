"""Carry results from spawned processes back to the one that called `fit`.

Lightning hands the parent only weights and metrics, and calls no callback hook there.
"""

import json
import os
import tempfile
import uuid
import weakref
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any, SupportsIndex

from np_lightning.stats.records.stored_form import as_stored
from np_lightning.stats.results.multilabel import calibration_from_dict
from np_lightning.training.run_results import RunResults


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class SpawnRelay:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self.path = Path(tempfile.gettempdir(), f"np-lightning-{uuid.uuid4().hex}.json")
        weakref.finalize(self, _discard, self.path, self.owner)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Only a spawned worker may answer to this owner. A pickle that is loaded later is its own.
        return super().__reduce_ex__(protocol) if get_spawning_popen() else (SpawnRelay, ())

    def send(self, run: RunResults) -> None:
        """Leave the run's results for the owner; in the owner's own process there is nothing to do."""
        if os.getpid() == self.owner:
            return
        results = {
            weights: as_stored(calibration, "provenance", "request")
            for weights, calibration in run.by_weights.items()
        }
        handle, scratch = tempfile.mkstemp(dir=self.path.parent)  # readable by this user alone
        with open(handle, "w", encoding="utf-8") as stream:
            json.dump({"final": run.final, "results": results}, stream)
        os.replace(scratch, self.path)

    def receive(self, run: RunResults, in_any_process: bool = False) -> None:
        """Move waiting results into the owner's `run`. A later spawned run may read them too."""
        if os.getpid() != self.owner and not in_any_process:
            return
        try:
            sent = json.loads(self.path.read_text(encoding="utf-8"))
        except FileNotFoundError:
            return
        run.by_weights = {
            weights: calibration_from_dict(stored) for weights, stored in sent["results"].items()
        }
        run.final = sent["final"]
        _discard(self.path, self.owner)
