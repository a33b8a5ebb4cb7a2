"""Score every held-out item once, and put the ranks' shares together.

A *rank* is one process of a run. Each reads its share of the items or, where they cannot be shared out, a
whole *stream*, and keeps its scores and labels in a `Tally`. `ranks.gather` runs a function on every rank and
gives all the results to all, so each rank must reach each such call. A *sharded* model has its weights
spread over the ranks, which must therefore call it in step.
"""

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
from np_lightning.scoring.first_batch import FirstBatch, read_first_batch
from np_lightning.scoring.modes import evaluating
from np_lightning.scoring.options import ScoringOptions
from np_lightning.scoring.tally import Key, Protected, ScoredItems, Tally
from np_lightning.stats.inputs.arrays import as_labels
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError

_SCORE_TOLERANCE = 1e-4  # between two ranks' scores of the same item


@dataclass(frozen=True)
class RankBatches:
    """What one rank reads.

    Attributes:
        shared_out: Whether the batches are its share of the items, rather than a whole stream.
        n_items: How many items they hold, if that is known.
        counted: The numbers of the batches that count, if only some do. The others are there to keep the
            ranks of a sharded model in step.
    """

    batches: Iterable[Any]
    shared_out: bool = False
    n_items: int | None = None
    counted: range | None = None


@dataclass(frozen=True)
class FullPass:
    """One pass over the held-out data.

    Attributes:
        protected: Each choice of protected labels to score for, since with many classes the score depends
            on it.
        settled: Whether the scorer's call is known to be the right one.
        dry_run: Read every label, but run the model as little as possible.
    """

    scorer: BatchScorer
    options: ScoringOptions
    protected: Sequence[Protected]
    settled: bool = False
    dry_run: bool = False

    def run(self, own: RankBatches, context: RunContext) -> ScoredItems:
        """Score this rank's `own` batches, and return all the ranks' items: the same on every rank."""
        tally = Tally(self.options, self.protected)
        batches = self._with_progress(own.batches, context)
        with (
            same_random_state(),
            evaluating(self.scorer.module, context.trainer),
            torch.no_grad(),
        ):
            steps = self._steps(batches, own.counted, tally, context.is_sharded)
            _run_steps(steps, context)
            axis_diagnostics = self._settle_class_axis(tally, context)
            shares = context.ranks.gather(lambda: tally.result(own.n_items))

        scored = self._join([share for share in shares if share is not None], own.shared_out)
        labels = scored.labels
        if not self.options.ignore and not self.options.heads:  # those may have gaps, or several columns
            labels = as_labels(labels)
        diagnostics = (*scored.diagnostics, *axis_diagnostics)
        return replace(scored, labels=labels, diagnostics=diagnostics, first=tally.first)

    def _with_progress(self, batches: Iterable[Any], context: RunContext) -> Iterable[Any]:
        """Show progress through the batches, if it is wanted, on the first rank alone."""
        if not context.progress or context.ranks.rank != 0:
            return batches
        title = "Checking held-out data" if self.dry_run else "Scoring"
        return progress(batches, title, "batches")

    def _steps(
        self, batches: Iterable[Any], counted: range | None, tally: Tally, is_sharded: bool
    ) -> Iterator[bool]:
        """Score the batches into `tally`, and pause before each call of the model by yielding True.

        All that may fail on one rank alone comes before the pause, where the ranks can learn of it.
        """
        labels: Any
        output: Tensor | None
        for number, raw in enumerate(batches):
            first = tally.first
            if first is None:
                yield True
                tally.first, batch = read_first_batch(self.scorer, self.options, raw, self.settled)
                labels = tally.first.labels
                output = tally.first.output
            else:
                batch, labels = self._prepare_later_batch(raw, first)
                output = None
                yield True
                if first.label_source is None:  # the score_fn gives the labels, so even a dry run calls it
                    output, labels = self.scorer.run(batch)
                elif self._needs_output(tally, is_sharded):
                    output, _ = self.scorer.run(batch)
                if not first.class_axes:  # the tally checks labels that are by pixel or token
                    labels = self.options.labels_in(labels)
            if counted is None or number in counted:
                tally.add(batch, labels, output)

    def _prepare_later_batch(self, raw: Any, first: FirstBatch) -> tuple[Any, Any]:
        """Return the batch as the model takes it, and its labels unless a `score_fn` is to give them."""
        if not self.dry_run:
            first.sample.add(raw)
        batch = self.scorer.prepare(raw)
        if first.label_source is None:
            return batch, None
        return batch, read_field(batch, first.label_source)

    def _needs_output(self, tally: Tally, is_sharded: bool) -> bool:
        """Tell whether to run the model on a batch after the first."""
        if not self.dry_run:
            return True
        # A dry run goes on until the axis of classes is known. A sharded model's ranks would fall out of
        # step, since each may learn it from another batch.
        return tally.is_axis_open and not is_sharded

    def _settle_class_axis(self, tally: Tally, context: RunContext) -> tuple[Diagnostic, ...]:
        """Choose the output's axis of classes, once for all batches and ranks, and warn if it is a guess.

        It matters for labels by pixel or token. With 9 tokens and 9 tags, either axis could be the classes.
        """
        gathered = context.ranks.gather(lambda: tally.class_axes)
        axes_by_rank = [rank_axes for rank_axes in gathered if rank_axes]
        first = tally.first
        if first is None or not axes_by_rank:
            return ()

        axes = [axis for axis in axes_by_rank[0] if all(axis in rank_axes for rank_axes in axes_by_rank)]
        is_ambiguous = len(axes) > 1
        saw_one_output = self.dry_run and context.is_sharded  # so the real pass may yet tell
        may_guess = not first.has_tokens or saw_one_output
        shape = list(first.output.shape)
        if not axes or (is_ambiguous and not may_guess):
            raise CalibrationError(
                f"The output has shape {shape}, and no held-out batch shows which axis holds the classes. "
                "Pass class_axis=-1 if they come last, or class_axis=1.",
                code="bad-scores",
            )

        tally.first = replace(first, class_axes=axes[:1])
        if is_ambiguous and not self.dry_run:
            return (diagnose("guessed-class-axis", shape=shape),)
        return ()

    def _join(self, shares: list[ScoredItems], shared_out: bool) -> ScoredItems:
        """Put the ranks' shares end to end. If each read a whole stream, keep the first rank's."""
        if not shares:
            raise CalibrationError(
                "The held-out loader gave no items. Check that it is not empty or used up.",
                code="too-few-items",
            )
        if shared_out and len(shares) > 1:
            return _concatenate_shares(shares)

        kept, *others = shares
        if self.dry_run or all(self._same_items(kept, other) for other in others):
            return kept
        # Shards cannot be told from randomised copies, and counting an item twice would void the promise.
        return replace(kept, diagnostics=(diagnose("streams-differ", items=len(kept.labels)),))

    def _same_items(self, first: ScoredItems, second: ScoredItems) -> bool:
        """Tell whether two ranks got the same scores, in any order."""
        protected = self.protected[0]
        first_scores = np.sort(first.scores[protected], axis=None)
        second_scores = np.sort(second.scores[protected], axis=None)
        if len(first_scores) != len(second_scores):
            return False
        return np.allclose(first_scores, second_scores, atol=_SCORE_TOLERANCE)


def _concatenate_shares(shares: list[ScoredItems]) -> ScoredItems:
    pixels = shares[0].pixels
    if pixels:
        pixels = _concatenate_by_key([share.pixels or {} for share in shares])
    return replace(
        shares[0],
        scores=_concatenate_by_key([share.scores for share in shares]),
        labels=np.concatenate([share.labels for share in shares]),
        spare_fields=_concatenate_by_key([share.spare_fields for share in shares]),
        keys=_concatenate_by_key([share.keys for share in shares]),
        pixels=pixels,
    )


def _concatenate_by_key(tables: list[dict[Key, NDArray]]) -> dict[Key, NDArray]:
    """For each key of the first table, join the arrays of the tables that have it."""
    joined = {}
    for key in tables[0]:
        joined[key] = np.concatenate([table[key] for table in tables if key in table])
    return joined


def _run_steps(steps: Iterator[bool], context: RunContext) -> None:
    """Run the steps to their end, on every rank.

    A sharded model's ranks agree before each call, or one that failed would leave the rest waiting. Other
    ranks meet only at the end.
    """

    def advance() -> bool:
        """Run until the ranks must next meet, and tell whether this one has more to do."""
        for _ in steps:
            context.between_batches()
            if context.is_sharded:
                return True
        return False

    has_more = context.ranks.gather(advance)
    while all(has_more):
        has_more = context.ranks.gather(advance)
    if any(has_more):
        raise CalibrationError(
            "The processes' held-out streams differ in length, which a sharded model cannot follow. Use a "
            "map-style data set, or give every process the whole stream.",
            code="length-mismatch",
        )
