"""What one callback knows about a run: its results, in whichever process, and whether they still apply.

Weights are known by their fingerprint, a hash. Pickled callbacks hold the three classes here.
"""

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

# How much of the weights is watched: the first few values of the last few tensors.
_WATCHED_TENSORS = 64
_WATCHED_VALUES = 8


@dataclass
class RunResults:
    """One callback's results.

    Attributes:
        by_weights: Calibrations, by the fingerprint of their weights.
        final: The fingerprint of the weights that the run ended with.
        written: The files that were dealt with, and whether each got its calibration.
    """

    by_weights: dict[str, AnyCalibration] = field(default_factory=dict)
    final: str | None = None
    written: dict[str, bool] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Those that version 0.1.0 pickled have no request.
        self.by_weights = {weights: with_request(result) for weights, result in self.by_weights.items()}


class SpawnRelay:
    """Carries results from spawned processes back to the one that called `fit`, through a temporary file.

    Lightning hands the parent only weights and metrics, and calls no callback hook there.

    Attributes:
        owner: The id of the process that made the relay, and to which the results go.
        path: The file, which exists only while results are waiting.
    """

    def __init__(self) -> None:
        self.owner = os.getpid()
        self.path = Path(tempfile.gettempdir(), f"np-lightning-{uuid.uuid4().hex}.json")
        weakref.finalize(self, _delete_if_owner, self.path, self.owner)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        is_for_a_spawned_worker = get_spawning_popen() is not None
        if is_for_a_spawned_worker:  # only such a copy may answer to this owner
            return super().__reduce_ex__(protocol)
        return SpawnRelay, ()  # a pickle that is loaded later is its own owner

    def send(self, run: RunResults) -> None:
        """Leave the run's results for the owner; in the owner's own process there is nothing to do."""
        if os.getpid() == self.owner:
            return
        results = {
            weights: as_stored(calibration, "provenance", "request")
            for weights, calibration in run.by_weights.items()
        }
        descriptor, scratch_path = tempfile.mkstemp(dir=self.path.parent)  # readable by this user alone
        with open(descriptor, "w", encoding="utf-8") as stream:
            json.dump({"final": run.final, "results": results}, stream)
        os.replace(scratch_path, self.path)

    def receive(self, run: RunResults, in_any_process: bool = False) -> None:
        """Move any waiting results into the owner's `run`.

        Args:
            in_any_process: Let the workers of a later spawned run read them too. They leave the file there.
        """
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
        _delete_if_owner(self.path, self.owner)


def _delete_if_owner(path: Path, owner: int) -> None:
    """Delete a relay's file, unless this is a worker, which must leave it for the owner."""
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class WeightsWatch:
    """Notices that a module has been given other weights, without reading all of them.

    Attributes:
        module: A weak reference to it, or None if there is nothing to watch.
        trained: A sample of its weights when the watch began.
    """

    def __init__(self, module: nn.Module | None = None) -> None:
        self.module = None if module is None else weakref.ref(module)
        self.trained = [] if module is None else _sample_of_weights(module)

    def changed(self) -> bool:
        """Tell whether the module is still there, and is seen to have other weights."""
        module = None if self.module is None else self.module()
        if module is None:
            return False
        current = _sample_of_weights(module)
        if len(current) != len(self.trained):  # freezing changes which tensors are sampled, and says nothing
            return False
        return not all(map(torch.equal, current, self.trained))

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightsWatch, ()  # a copy of the callback has no module to watch


def _sample_of_weights(module: nn.Module) -> list[Tensor]:
    """Copy a few values of the last trainable tensors, as doubles on the CPU, so that any two compare."""
    trainable = [weight for weight in module.parameters() if weight.requires_grad]
    sample = []
    for weight in trainable[-_WATCHED_TENSORS:]:
        first_values = weight.detach().flatten()[:_WATCHED_VALUES]
        sample.append(first_values.to("cpu", copy=True).double())
    return sample
