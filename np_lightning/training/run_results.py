"""What one callback knows about a run: its results, in whichever process, and whether they still apply."""

import json
import os
import tempfile
import uuid
import weakref
from dataclasses import dataclass, field
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any, SupportsIndex

import torch
from torch import Tensor, nn

from np_lightning.stats.records.stored_form import as_stored
from np_lightning.stats.results.multilabel import AnyCalibration, calibration_from_dict
from np_lightning.stats.results.upgrade import with_request

_TENSORS, _VALUES = 64, 8  # how much of the weights is watched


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Those that version 0.1.0 pickled have no request.
        self.by_weights = {weights: with_request(result) for weights, result in self.by_weights.items()}


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class SpawnRelay:
    """Carries results from spawned processes back to the one that called `fit`.

    Lightning hands the parent only weights and metrics, and calls no callback hook there.
    """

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


def _sample(module: nn.Module) -> list[Tensor]:
    trained = [weight for weight in module.parameters() if weight.requires_grad][-_TENSORS:]
    return [weight.detach().flatten()[:_VALUES].to("cpu", copy=True).double() for weight in trained]


class WeightsWatch:
    """Notices that a module has been given other weights, without reading all of them."""

    def __init__(self, module: nn.Module | None = None) -> None:
        self.module = None if module is None else weakref.ref(module)
        self.trained = [] if module is None else _sample(module)

    def changed(self) -> bool:
        module = self.module() if self.module else None
        now = [] if module is None else _sample(module)
        # Freezing changes which tensors are sampled, and says nothing.
        return len(now) == len(self.trained) and not all(map(torch.equal, now, self.trained))

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightsWatch, ()  # a copy of the callback has no module to watch
