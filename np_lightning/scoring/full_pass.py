"""Score every held-out item once, and put the ranks' shares together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from np_lightning.progress import progress
from np_lightning.runtime.context import RunContext
from np_lightning.runtime.randomness import same_random_state
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import read_field
from np_lightning.scoring.first_batch import read_first_batch
from np_lightning.scoring.modes import evaluating
from np_lightning.scoring.options import ScoringOptions
from np_lightning.scoring.tally import Key, Protected, ScoredItems, Tally
from np_lightning.stats.inputs.arrays import as_labels
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError


@dataclass(frozen=True)
class RankBatches:
    """What one rank reads: its share of the items if they are `shared_out`, or else a whole stream.

    `n_items` is how many items they hold, if that is known. If only some are `counted`, the others are there
    to keep the ranks of a sharded model in step.
    """

    batches: Iterable[Any]
    shared_out: bool = False
    n_items: int | None = None
    counted: range | None = None


@dataclass(frozen=True)
class FullPass:
    """One pass over the held-out data.

    Attributes:
        settled: Whether the scorer's call is known to be the right one.
        dry_run: Read every label, but run the model as little as possible.
    """

    scorer: BatchScorer
    options: ScoringOptions
    protected: Sequence[Protected]
    settled: bool = False
    dry_run: bool = False

    def run(self, own: RankBatches, context: RunContext) -> ScoredItems:
        """The same items on every rank."""
        title, ranks = "Checking held-out data" if self.dry_run else "Scoring", context.ranks
        tally, is_shown = Tally(self.options, self.protected), context.progress and ranks.rank == 0
        batches = progress(own.batches, title, "batches") if is_shown else own.batches
        with (
            same_random_state(),
            evaluating(self.scorer.module, context.trainer),
            torch.no_grad(),
        ):
            _run_steps(self._steps(batches, own.counted, tally, context.is_sharded), context)
            diagnostics = self._settle_axis(tally, context)
            shares = ranks.gather(lambda: tally.result(own.n_items))
        whole = self._join([share for share in shares if share is not None], own.shared_out)
        return replace(
            whole,
            labels=whole.labels if self.options.ignore or self.options.heads else as_labels(whole.labels),
            diagnostics=(*whole.diagnostics, *diagnostics),
            first=tally.first,
        )

    def _steps(
        self, batches: Iterable[Any], counted: range | None, tally: Tally, in_step: bool
    ) -> Iterator[bool]:
        """It yields before each call of the model, with all that may fail on one rank alone behind it."""
        labels: Any
        output: Tensor | None
        for number, raw in enumerate(batches):
            first = tally.first
            if first is None:
                yield True
                tally.first, batch = read_first_batch(self.scorer, self.options, raw, self.settled)
                labels, output = tally.first.labels, tally.first.output
            else:
                if not self.dry_run:
                    first.sample.add(raw)
                batch, source = self.scorer.prepare(raw), first.label_source
                labels, output = None if source is None else read_field(batch, source), None
                yield True
                if source is None or not self.dry_run or (tally.is_axis_open and not in_step):
                    output, own_labels = self.scorer.run(batch)
                    labels = own_labels if source is None else labels
                labels = labels if first.class_axes else self.options.labels_in(labels)
            if counted is None or number in counted:
                tally.add(batch, labels, output)

    def _settle_axis(self, tally: Tally, context: RunContext) -> tuple[Diagnostic, ...]:
        """Once for all batches and ranks. With 9 tokens and 9 tags, either axis could be the classes."""
        first, each = tally.first, [own for own in context.ranks.gather(lambda: tally.class_axes) if own]
        if first is None or not each:
            return ()
        axes = [axis for axis in each[0] if all(axis in own for own in each)]
        shape = list(first.output.shape)
        if not axes or (len(axes) > 1 and first.has_tokens and not (self.dry_run and context.is_sharded)):
            raise CalibrationError(
                f"The output has shape {shape}, and no held-out batch shows which axis holds the classes. "
                "Pass class_axis=-1 if they come last, or class_axis=1."
            )
        tally.first = replace(first, class_axes=axes[:1])
        return (diagnose("guessed-class-axis", shape=shape),) if len(axes) > 1 and not self.dry_run else ()

    def _join(self, parts: list[ScoredItems], shared_out: bool) -> ScoredItems:
        if not parts:
            raise CalibrationError(
                "The held-out loader gave no items. Check that it is not empty or used up."
            )
        first = parts[0]
        if shared_out and len(parts) > 1:
            return replace(
                first,
                scores=_joined([part.scores for part in parts]),
                labels=np.concatenate([part.labels for part in parts]),
                spare_fields=_joined([part.spare_fields for part in parts]),
                keys=_joined([part.keys for part in parts]),
                pixels=first.pixels and _joined([part.pixels or {} for part in parts]),
            )
        if self.dry_run or all(self._same_items(first, part) for part in parts[1:]):
            return first
        # Shards cannot be told from randomised copies, and counting an item twice would void the promise.
        return replace(first, diagnostics=(diagnose("streams-differ", items=len(first.labels)),))

    def _same_items(self, first: ScoredItems, second: ScoredItems) -> bool:
        one, other = (np.sort(part.scores[self.protected[0]], axis=None) for part in (first, second))
        return len(one) == len(other) and np.allclose(one, other, atol=1e-4)


def _joined(parts: list[dict[Key, NDArray]]) -> dict[Key, NDArray]:
    return {key: np.concatenate([part[key] for part in parts if key in part]) for key in parts[0]}


def _run_steps(steps: Iterator[bool], context: RunContext) -> None:
    """A sharded model's ranks agree before each call, or one that failed would leave the rest waiting."""

    def advance() -> bool:
        while next(steps, False):
            context.between_batches()
            if context.is_sharded:
                return True
        return False

    while all(has_more := context.ranks.gather(advance)):
        pass
    if any(has_more):
        raise CalibrationError(
            "The processes' held-out streams differ in length, which a sharded model cannot follow. Use a "
            "map-style data set, or give every process the whole stream."
        )
